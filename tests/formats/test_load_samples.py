"""The one problem in tests/files/sample.*, and what all text formats have in common."""

import gzip
import random
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from unrolled_qp.formats import limits

SAMPLES = {
    suffix: (Path(__file__).parents[1] / "files" / f"sample.{suffix}").read_text()
    for suffix in ("qps", "sif", "qplib", "lp")
}
EXPECTED = {
    "P": [[4, -1, 0, 0], [-1, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
    "q": [1.5, -2, 0, 0],
    "offset": 7,
    "G": [[1, 2, 0, 0], [0, 1, 0.25, 0], [0, 1, 0, -3]],
    "h_lower": [-inf, -1, 2],
    "h": [1200, inf, 5],
    "A": [[1, 0, -1, 0]],
    "b": [0.5],
    "lb": [0, -1, -inf, 0.25],
    "ub": [4, inf, inf, 0.25],
}
NEGATED = {name: -np.array(EXPECTED[name]) for name in ("P", "q", "offset")}


def assert_is_sample(qp, **changes):
    for name, expected in (EXPECTED | changes).items():
        if expected is None:
            assert getattr(qp, name) is None
        else:
            assert_array_equal(getattr(qp, name), np.array(expected, float), name, strict=True)


def load(folder, suffix, content):
    path = folder / f"problem.{suffix}"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return uq.load(path)


def edited(text, edits):
    for old, new in edits.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text


def assert_refused(folder, suffix, text, cause):
    """The fault must be reported on the line that `text` marks with @."""
    line = text[: text.index("@")].count("\n") + 1
    with pytest.raises(ValueError, match=rf"problem\.{suffix}: line {line}: .*{cause}"):
        load(folder, suffix, text.replace("@", ""))


def load_or_fault(folder, suffix, content):
    try:
        return load(folder, suffix, content)
    except ValueError as error:
        message = str(error)
    assert message.startswith(f"{folder / 'problem'}.{suffix}: ")
    assert len(message) < 500
    return message


def tabs_to_stops(text):
    return re.sub(r".{8}", lambda cell: re.sub(r" +$", "\t", cell[0]), text)


SPELLINGS = {
    "plain": str,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "ctrl-z": lambda text: text.rstrip() + "\x1a",
    "lower case": str.lower,
    "swapped case": str.swapcase,
    "tab stops": tabs_to_stops,
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n\t\n"),
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1 comment": lambda text: text.replace("problem", "problème").encode("latin-1"),
    "fortran exponents": lambda text: text.replace("E-1", "d-1").replace("1200.0", "1.2D+3"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_problem(tmp_path, suffix, spelling):
    content = SPELLINGS[spelling](SAMPLES[suffix])
    if (suffix, spelling) == ("lp", "fortran exponents"):  # there, d would be a variable
        assert "line 5: " in load_or_fault(tmp_path, suffix, content)
    else:
        assert_is_sample(load(tmp_path, suffix, content))


def saved_on_windows(text, encoding):
    """With CRLF, text beyond ASCII, and a byte-order mark if the encoding has one."""
    mark = "" if encoding == "cp1252" else "\N{BYTE ORDER MARK}"
    text = text.replace("\n", " (coût en €)\n", 1)  # the first line is a comment
    return (mark + text.replace("\n", "\r\n")).encode(encoding)


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-16-be", "utf-32-be"])
def test_windows_encodings_give_the_same_problem(tmp_path, suffix, encoding):
    assert_is_sample(load(tmp_path, suffix, saved_on_windows(SAMPLES[suffix], encoding)))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
def test_names_that_differ_only_beyond_ascii_stay_distinct(tmp_path, encoding):
    text = SAMPLES["qps"].replace("NEED", "CAFÉ").replace("BAND", "CAFÈ")
    assert_is_sample(load(tmp_path, "qps", saved_on_windows(text, encoding)))


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_damaged_utf_16_is_refused(tmp_path, suffix, encoding):
    whole = saved_on_windows(SAMPLES[suffix], encoding)
    middle, lone_surrogate = len(whole) // 4 * 2, "\ud800".encode(encoding, "surrogatepass")
    head, tail = whole[:middle], whole[middle:]
    for content in (whole[:-1], head + tail[1:], head + lone_surrogate + tail):
        with pytest.raises(ValueError, match=rf"problem\.{suffix}: line \d+: "):
            load(tmp_path, suffix, content)


@pytest.mark.parametrize("suffix", ["qps", "qplib", "lp"])
@pytest.mark.parametrize("space", [" ", "\t", " \t ", "\N{NO-BREAK SPACE}"])
def test_any_white_space_parts_the_fields(tmp_path, suffix, space):
    assert_is_sample(load(tmp_path, suffix, re.sub(" +", space, SAMPLES[suffix])))


@pytest.mark.parametrize("suffix", ["MPS", "Qps", "SIF.GZ", "v2.mps.gz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_suffix_may_have_any_case_and_need_not_tell_of_gzip(tmp_path, suffix, pack):
    assert_is_sample(load(tmp_path, suffix, pack(SAMPLES["qps"].encode())))


@pytest.mark.parametrize("suffix", SAMPLES)
def test_every_cut_is_refused_with_its_line(tmp_path, suffix):
    text = re.sub(r" #.*\n$", "", SAMPLES[suffix]).rstrip()
    for end in range(len(text)):
        assert re.search(r": line \d+: ", load_or_fault(tmp_path, suffix, text[:end]))


def test_damaged_gzip_data_is_refused(tmp_path):
    whole = gzip.compress(SAMPLES["qps"].encode())
    wrong_checksum = whole[:-8] + bytes([whole[-8] ^ 1]) + whole[-7:]
    for content in [wrong_checksum, *(whole[:end] for end in range(2, len(whole), 7))]:
        assert "gzip data is cut or damaged" in load_or_fault(tmp_path, "qps.gz", content)


def mutated(text, generator):
    pieces = re.split(r"(\s+)", text) if generator.random() < 0.6 else text.splitlines(True)
    odd = ["", " ", "\n", "\0", "$", "*", "-1", "0", "nan", "inf", "-1e308", "1e999", "9" * 30, "é"]
    for _ in range(generator.randint(1, 3)):
        index = generator.randrange(len(pieces))
        new = generator.choice(generator.choice([odd, pieces]))
        pieces[index] = generator.choice([new, new + pieces[index], pieces[index][1:]])
    return "".join(pieces)


@pytest.mark.filterwarnings("ignore:.*has a bound but appears nowhere else")
@pytest.mark.parametrize("suffix", SAMPLES)
def test_seeded_mutations_end_in_a_problem_or_a_fault_with_its_line(tmp_path, suffix):
    generator, faults = random.Random(0), 0
    for _ in range(800):
        outcome = load_or_fault(tmp_path, suffix, mutated(SAMPLES[suffix], generator))
        if not isinstance(outcome, uq.QP):
            assert re.search(r": line \d+: ", outcome)
            faults += 1
    assert 400 < faults < 800


@pytest.mark.parametrize("suffix", ["mps", "lp", "qplib", "mat", "npz"])
def test_a_file_beyond_the_limit_is_refused_unread(tmp_path, suffix):
    with open(tmp_path / f"large.{suffix}", "wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the file exceeds the limit of 512 MiB"):
        uq.load(tmp_path / f"large.{suffix}")


def peak_bytes_of_refusal(folder, suffix, content, cause):
    tracemalloc.start()
    try:
        assert cause in load_or_fault(folder, suffix, content)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_gzip_bomb_is_refused_in_little_memory(tmp_path):
    bomb = gzip.compress(b" " * 2**24) * 1000
    assert peak_bytes_of_refusal(tmp_path, "mps.gz", bomb, "unpacked file exceeds") < 2**23


@pytest.mark.parametrize("suffix", ["mps", "qplib"])
def test_lines_are_limited_in_number_and_length(tmp_path, suffix):
    assert "20,000,000 lines" in load_or_fault(tmp_path, suffix, b"\n" * (limits.MAX_LINES + 1))
    assert_refused(tmp_path, suffix, "\n@" + "x " * limits.MAX_LINE_LENGTH, "65,536 characters")


@pytest.mark.parametrize("suffix", ["mps", "lp", "qplib", "npz"])
def test_a_large_file_of_one_line_is_refused_without_holding_it(tmp_path, suffix):
    with open(path := tmp_path / f"line.{suffix}", "wb") as file:
        file.write(b"text")
        file.truncate(2**26)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line 1: exceeds the limit|not a \.npz file"):
            uq.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
