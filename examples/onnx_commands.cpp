// Commands from a stateful export: onnx_commands decoder.onnx samples.f32
//
// samples.f32 holds float32 in volts: all channels of the first sample, then of the second, and so on.
// Each command is printed as its second and its index into the file's `classes`.
// With ONNX Runtime from conda-forge (onnxruntime-cpp) in the folder ORT, build it by
//   c++ -std=c++17 onnx_commands.cpp -o onnx_commands -I $ORT/include/onnxruntime/core/session
//       -L $ORT/lib -Wl,-rpath,$ORT/lib -lonnxruntime
#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdio>
#include <filesystem>
#include <fstream>
#include <string>
#include <vector>

int main(int argc, char** argv) try {
  std::ifstream headset(argc == 3 ? argv[2] : "", std::ios::binary);  // stands in for yours
  if (!headset) throw std::runtime_error("Usage: onnx_commands decoder.onnx samples.f32");

  Ort::Env environment;
  Ort::Session session(environment, std::filesystem::path(argv[1]).c_str(), Ort::SessionOptions{});
  Ort::AllocatorWithDefaultOptions allocator;
  auto number = [&](const char* key) {
    auto text = session.GetModelMetadata().LookupCustomMetadataMapAllocated(key, allocator);
    if (!text) throw std::runtime_error("This is no stateful export of eegdl.");
    return std::stod(text.get());
  };
  const double sfreq = number("sfreq");
  const int64_t step = number("step_samples"), state_size = number("state_size");
  const auto shape = session.GetInputTypeInfo(0).GetTensorTypeAndShapeInfo().GetShape();
  const int64_t channels = shape[0], length = shape[1];

  std::vector<float> sample(channels), window(channels * length);
  std::vector<float> state(state_size, 0.0f);  // a new session
  auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
  Ort::Value inputs[] = {Ort::Value::CreateTensor(memory, window.data(), window.size(), shape.data(), 2),
                         Ort::Value::CreateTensor(memory, state.data(), state.size(), &state_size, 1)};
  const char* input_names[] = {"eeg", "state"};
  const char* output_names[] = {"command", "fault", "next_state"};

  int32_t last_fault = 0;
  for (int64_t count = 1; headset.read(reinterpret_cast<char*>(sample.data()), channels * sizeof(float)); ++count) {
    for (int64_t channel = 0; channel < channels; ++channel) {  // each channel's row moves on by one sample
      float* row = window.data() + channel * length;
      std::copy(row + 1, row + length, row);
      row[length - 1] = sample[channel];
    }
    if (count < length || (count - length) % step != 0) continue;

    auto outputs = session.Run(Ort::RunOptions{}, input_names, inputs, 2, output_names, 3);
    const int32_t command = *outputs[0].GetTensorData<int32_t>(), fault = *outputs[1].GetTensorData<int32_t>();
    std::copy_n(outputs[2].GetTensorData<float>(), state_size, state.begin());
    if (command >= 0) std::printf("%.2f %d\n", count / sfreq, command);
    if (fault != 0 && fault != last_fault) std::fprintf(stderr, "%.2f: fault %d\n", count / sfreq, fault);
    last_fault = fault;
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
