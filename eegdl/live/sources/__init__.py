"""Where live samples come from: Lab Streaming Layer, BrainFlow, or a simulated person."""
