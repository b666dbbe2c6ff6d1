import json

import pytest


def test_quick_run_shows_the_papers_pattern(cli, tmp_path):
    assert cli("paper", "-o", tmp_path, "--quick").status == 0
    numbers = json.loads((tmp_path / "numbers.json").read_text())
    *poor, accurate = (row["call_error"] for row in numbers["scenarios"])
    assert min(poor) > 1 > 1e-2 > accurate
    assert all(row["call_error"] <= row["call_bound"] for row in numbers["scenarios"])
    assert numbers["strong_greedy"]["size"] <= numbers["scenarios"][0]["size"]
    constants = numbers["inf_sup"]
    assert 0 < constants["analytic_at_rho_0.3"]["time_bound"] < min(constants["computed"].values())
    assert 0 < constants["rigorous_lower_bound"] <= min(constants["computed"].values())
    call = numbers["call"]
    assert call["default_model"] == pytest.approx(
        call["fourier"], abs=call["default_model_estimate"]
    )
    assert len(list(tmp_path.glob("*.png"))) == 7
