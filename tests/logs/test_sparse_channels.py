"""Channels that are sampled now and then, beside those that are in every row."""

from peers import linewalker_json

CHANNEL = '[[channel]]\nname = "{}"\nat = "a"\nmeasures = "concentration"\nunit = "mg/L"\n'
TANK = '[water]\ncompartment = [{ name = "a", volume = "9 m3", drain = "1 L/s" }]\n'


def test_grab_samples_are_missing_only_where_they_stop(tmp_path):
    taken = {
        "grab": lambda row: row % 11 in (0, 4),
        "stops": lambda row: row % 5 == 0 and row < 100,
        "online": lambda row: row % 50 != 7,
    }
    rows = [
        ",".join([str(900 * row), *(f"1.0{row % 7}" * has(row) for has in taken.values())])
        for row in range(200)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["t," + ",".join(taken), *rows]))
    (tmp_path / "site.toml").write_text(TANK + "".join(map(CHANNEL.format, taken)))
    channels = linewalker_json("analyze", tmp_path / "site.toml", tmp_path / "log.csv")["quality"]
    assert [one["missing"] for one in channels["channels"].values()] == [0, 20, 4]
