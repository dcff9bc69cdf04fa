import re

from torchdase import demo


def test_the_demo_prints_a_good_policy_and_draws_it(tmp_path, capsys):
    result = demo.run(160, tmp_path / "demo.png")
    assert result.value < 670
    assert result.outputs["fill_rate"] > 0.89
    printed = capsys.readouterr().out
    ((value, low, high),) = re.findall(
        r"cost +([\d.]+) +\(90% interval ([\d.]+) to ([\d.]+)", printed
    )
    assert float(low) < float(value) < float(high)
    assert printed.count("90% interval") == 2 == printed.count("(90%")
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
