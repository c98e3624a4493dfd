"""Settings files in any encoding, and their mistakes in plain words."""

import pytest
from pydantic import BaseModel, Field

from twin.errors import PacktwinError
from twin.text.user_text import read_text, read_toml


class Trip(BaseModel):
    speed_kmh: float = Field(gt=0)


class Plan(BaseModel):
    name: str
    trips: list[Trip] = []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_toml_reads_the_same_in_any_encoding(tmp_path, encoding, line_end):
    text = 'name = "Zoë"\n[[trips]]\nspeed_kmh = 50\n# café'.replace("\n", line_end)
    (tmp_path / "plan.toml").write_bytes(text.encode(encoding))
    assert read_toml(tmp_path / "plan.toml", Plan) == Plan(name="Zoë", trips=[Trip(speed_kmh=50)])


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Zoë"), ("gbk", "电池"), ("cp1251", "Батарея")])
def test_a_legacy_code_page_may_be_in_comments_and_is_never_guessed_for_a_value(tmp_path, encoding, word):
    path = tmp_path / "plan.toml"
    path.write_bytes(f'name = "a"  # {word}'.encode(encoding))
    assert read_toml(path, Plan) == Plan(name="a")
    path.write_bytes(f'name = "{word}"'.encode(encoding))
    with pytest.raises(PacktwinError, match="Save the file as UTF-8"):
        read_toml(path, Plan)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('name = "a"\n[[trips]]\nsped_kmh = 5', r'unknown key "trips\[1\].sped_kmh". Did you mean "speed_kmh"'),
        ('name = "a"\nzzz = 1', "The keys here are name, trips"),
        ('name = "a"\n[[trips]]\nspeed_kmh = -5', r"trips\[1\].speed_kmh = -5: .*greater than 0"),
        ("", 'the key "name" is missing'),
        ('name =\xa0"a"', r"not valid TOML.*line 1.*name =\\xa0"),
        ("name = " + "[" * 5000, "not valid TOML"),
        ("name = " + "9" * 5000, "not valid TOML"),
        ("a" + ".b" * 20_000 + " = 1", "by line 1 its keys have too many dots"),
        ("\n[a" + " . 'b'.\"c\"" * 10_000 + "]", "by line 2 its keys have too many dots"),
        ("".join(f"a{key}{'.b' * 100} = 1\n" for key in range(5000)), "too many dots"),
    ],
    ids=range(10),
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, said):
    (tmp_path / "plan.toml").write_text(text, "utf-8")
    with pytest.raises(PacktwinError, match=rf"plan\.toml: .*{said}"):
        read_toml(tmp_path / "plan.toml", Plan)


def test_a_missing_file_is_one_plain_error(tmp_path):
    with pytest.raises(PacktwinError, match="No such file"):
        read_text(tmp_path / "absent.toml")
