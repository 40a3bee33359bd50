"""No modules import each other in a circle, be it from inside a function."""

from graphlib import TopologicalSorter

import grimp


def test_imports_run_in_one_direction():
    graph = grimp.build_graph("eegdl", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "eegdl.decoder.model" in imports["eegdl.decoder.model_file"]
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)  # it raises on a circle
