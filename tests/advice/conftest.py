import pytest


@pytest.fixture
def saved(tmp_path):
    """Call it with a data frame, for the path of a CSV file that holds it."""

    def save(frame):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    return save
