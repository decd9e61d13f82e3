from processes import survives_kills


def test_twenty_kills_lose_nothing(tmp_path):
    survives_kills(tmp_path, kills=20, replicates=4000)
