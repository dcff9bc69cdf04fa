from scripts import structure


def test_the_package_keeps_to_its_structure():
    assert structure.private_accesses() == []
    assert structure.import_cycle() == []


def test_a_foreign_private_member_and_a_cycle_are_found(tmp_path):
    root = tmp_path / "pkg"
    root.mkdir()
    (root / "a.py").write_text("if TYPE_CHECKING:\n    from pkg.b import B\nclass A:\n    _x = 1")
    (root / "b.py").write_text("from pkg.a import A, _f\nA()._x")
    assert structure.private_accesses(root) == ["b.py:1: _f", "b.py:2: _x"]
    assert set(structure.import_cycle(root)) == {"pkg.a", "pkg.b"}
