from torchdase import demo


def test_the_demo_prints_a_good_policy_and_draws_it(tmp_path, capsys):
    result = demo.run(160, tmp_path / "demo.png")
    assert result.value < 670
    assert result.outputs["fill_rate"] > 0.89
    assert "bootstrap resamples" in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
