"""A table comes back as it was, with only its damaged cells changed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

HOURS = [0, 1, 2, 3, 4, 20, 21, 22]


def mended(run, text, flags="", encoding="utf-8"):
    Path("in.csv").write_bytes(text.encode(encoding))
    run(f"restore in.csv -o out.csv --force {flags}")
    return Path("out.csv").read_bytes().decode(encoding)


def log(times, gap="@"):
    values = [gap if hour == 4 else f"{2 * hour}.00" for hour in HOURS]
    return "".join(f"{time},{value},1013\n" for time, value in zip(times, values, strict=True))


def stamps(spelling):
    times = pd.Timestamp("2024-02-28 14:00") + pd.to_timedelta(HOURS, "h")
    return [f'"{text}"' if "," in text else text for text in times.strftime(spelling)]


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        [1_700_000_000 + 3600 * hour for hour in HOURS],
        [20240227 + h + (71 if h > 2 else 0) for h in HOURS],
        *map(stamps, ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%H:%M"]),
        *map(
            stamps, ["%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M:%S", "%d-%b-%Y %H:%M", "%b %d, %Y %H:%M"]
        ),
        [f"2024-03-31 {h + (h > 1):02}:00{'+02:00' if h > 1 else '+01:00'}" for h in HOURS],
    ],
    ids=lambda times: str(times[0]),
)
def test_a_time_column_gives_the_spacing_and_keeps_its_text(run, times):
    text = "time,temperature,pressure\n" + log(times)
    assert mended(run, text.replace("@", "")) == text.replace("@", "8.0")


@pytest.mark.parametrize(
    "text",
    [
        "time,value\n1,10\n2,@\n3,30\n",
        "# t,a\n1,10\n2,@\n3,30\n",
        'Run 5\n\nday,heat,note,\nd,°C,,\n1,10,"a, ""b""",\n# pause\n2,@,NA,\n3,30,"two\nlines",\n',
        "site,zip,empty,value\nA,00123,,1e1\nB,,,@\nC,04109,,30\n",
        "date,time,a\n1.1.24,22:00,0\n1.1.24,23:00,10\n2.1.24,0:00,@\n2.1.24,2:00,40\n2.1.24,3:00,50",
        "2024-01-01,0\r\n2024-01-02,10\r\n2024-01-03,@\r\n2024-01-05,40\r\n2024-01-06,50",
        "day,a,b\n,-,-\nMon,10,1\nTue,@,off\nWed,30,3\nTotal,999,4\n",
        "value\n10\n@\n30\n",
        '"","a"\n"1", 10\n"2", @\n"3", 30\n',
    ],
)
@pytest.mark.parametrize("gap", ["", "#NV", "NaN"])
def test_all_but_the_gap_passes_through(run, text, gap):
    assert mended(run, text.replace("@", gap)) == text.replace("@", "20.0")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "shift-jis"])
def test_the_encoding_the_delimiter_and_the_decimal_mark_pass_through(run, encoding):
    text = "a (°C);b\r\n1,0;5\r\n@;7\r\n2,0;9\r\n"
    assert mended(run, text.replace("@", "#WERT!"), "", encoding) == text.replace("@", "1,5")


def test_a_header_settles_whole_numbers(run):
    assert mended(run, "time,value\n1,5\n2,25\n") == "time,value\n1,5\n2,25\n"
    assert run("restore in.csv -o out.npy --json")["read"][0]["shape"] == [2, 2]


def test_an_ambiguous_day_and_month_get_a_question(run):
    text = "date,value\n01/01/2024,0\n01/02/2024,@\n01/03/2024,60\n"
    Path("in.csv").write_text(text.replace("@", ""))
    assert "--date-order dmy" in run("restore in.csv -o out.csv", expect=2)
    assert mended(run, text.replace("@", ""), "--date-order mdy") == text.replace("@", "30.0")
    assert ",31." in mended(run, text.replace("@", ""), "--date-order dmy")


def test_columns_picks_some(run):
    text = "time,a,b,id\n-1,-1,0,6\n0,0,1,7\n1,@,,x8\n3,3,3,9\n4,4,4,2\n"
    Path("in.csv").write_text(text.replace("@", ""))
    assert "left 1 cells of text among numbers unused, from line 4" in run(
        "restore in.csv -o all.csv"
    )
    assert "a, b, id" in run("restore in.csv -o out.csv --columns c", expect=2)
    assert mended(run, text.replace("@", ""), "--columns a") == text.replace("@", "1.0")


def test_times_out_of_order_and_comments_among_rows_are_reported(run):
    Path("in.csv").write_text("time,a\n2024-01-02,1\n#7,8\n2024-01-01,\n2024-01-05,3\n")
    report = run("restore in.csv -o out.csv")
    assert "evenly spaced" in report
    assert "line 3: '#7,8'" in report


def test_bare_numbers_are_an_image(run):
    assert mended(run, "1,2,3\n4,,6\n7,8,9.50\n") == "1,2,3\n4,4.95,6\n7,8,9.50\n"


def test_another_extension_keeps_the_names_and_the_text(run):
    Path("in.csv").write_text("site;value\nA;1,0\nB;\nC;2,0\n")
    run("restore in.csv -o out.tsv")
    table = pd.read_csv("out.tsv", sep="\t")
    assert list(table["site"]) == ["A", "B", "C"]
    assert_allclose(table["value"], [1, 1.5, 2])
    assert "did not keep the headings, the other columns" in run("restore in.csv -o out.npy")


def test_a_decimal_comma_may_first_appear_late(run):
    text = "level\n" + "0\n" * 500 + "1,5\n@\n2,5\n4\n"
    assert (
        mended(run, text.replace("@", ""), "--model smooth").split()[-3].startswith("2,0")
    )  # the cubic


def test_a_long_file_is_checked_to_its_end(run):
    rows = [f"{n}.5" for n in range(3000)]
    rows[2000] = ""
    assert_allclose(np.array(mended(run, "\n".join(rows)).split(), float), np.arange(3000) + 0.5)
    rows[2500] = "oops"
    Path("in.csv").write_text("\n".join(rows))
    assert "line 2501" in run("restore in.csv -o new.csv", expect=2)


ROWS = "0,5,10\n1,6,@\n2,8,30\n4,7,11\n5,5,12\n"


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ('"Points =",5,\n"Scale =",1E-7,\n"Gain =",10,1\n"Inverted =",NO,NO\nx,a,b\n', ",,\n"),
        ("x,a,b,Start,Increment,\nSequence,Volt,Volt,-3e-7,5e-10\n", ""),
        (
            "Latitude:\t45.0\n\nSlope: 30 deg.\nx,a,b\n",
            "\na: wind (m/s)\nb: 2-m air\n\n(c) Someone, 2001-2021",
        ),
        ("TOA5,logger,12342\nx,a,b\nTS,V,Deg C\n,Min,Smp\n", ""),
        (",a,b\n[s],[V],[A]\n", "End of data\n"),
        ("".join(f"a stage's gain,{n}\n" for n in range(400)) + "1200\nx,a,b\n", ""),
    ],
    ids=["settings", "wide header", "legend", "four headings", "units", "long preamble"],
)
def test_the_block_of_rows_is_found_and_all_else_passes_through(run, above, below):
    text = above + ROWS + below
    assert mended(run, text.replace("@", "")) == text.replace("@", "20.0")
    report = run("restore in.csv -o out.csv --force --json")
    assert [(each["name"], each["filled"]) for each in report["columns"]] == [("a", 0), ("b", 1)]


def test_advice_to_skip_rows_works(run):
    text = "gain,10,1\nrange,2,2\noffset,0,0\n" + ROWS
    Path("in.csv").write_text(text.replace("@", ""))
    assert "--skip-rows 3" in run("restore in.csv -o out.csv", expect=2)
    assert mended(run, text.replace("@", ""), "--skip-rows 3 --channel-axis 1") == text.replace(
        "@", "20.0"
    )


@pytest.mark.parametrize("word", ["########", "OVERLOAD", "****", "-Overflow"])
def test_an_unreadable_reading_is_a_gap_that_keeps_its_row(run, word):
    Path("in.csv").write_text(f"value\n{word}\n1\n{word}\n3\n")
    run("restore in.csv -o out.npy")
    assert_allclose(np.load("out.npy"), [1, 1, 2, 3])


def test_other_words_are_neither_counted_nor_mended_until_they_are_given(run):
    text = "n,a,b\n0,MM,MM\n1,10,1\n2,MM,2\n3,30,-1e30\n4,11,4\n"
    assert mended(run, text) == text
    assert run("restore in.csv -o out.csv --force --json")["erased"] == 0
    assert (
        mended(run, text, "--missing MM -1e30")
        == "n,a,b\n0,10.0,1.0\n1,10,1\n2,20.0,2\n3,30,3.0\n4,11,4\n"
    )


@pytest.mark.parametrize("suffix", ["dat", "lvm", "rdb"])
def test_text_goes_back_under_its_own_extension(run, suffix):
    Path(f"in.{suffix}").write_text("a\tb\n1\t1\n2\t\n0\t3\n")
    run(f"restore in.{suffix} -o out.{suffix}")
    assert Path(f"out.{suffix}").read_text() == "a\tb\n1\t1\n2\t2.0\n0\t3\n"
    assert "extension" in run(f"restore in.{suffix} -o out.xyz", expect=2)


def long_table(keys, order):
    rows = [
        (f"2024-01-0{day}", key, "@" if (day, n) == (3, 0) else 40 * n - 10)
        for day in range(1, 6)
        for n, key in enumerate(keys)
    ]
    return "date,station,temp\n" + "".join(
        "{},{},{}\n".format(*row) for row in sorted(rows, key=order)
    )


@pytest.mark.parametrize("order", [lambda row: row[0], lambda row: row[1]])
def test_a_long_table_is_filled_group_by_group(run, order):
    text = long_table("AB", order)
    assert mended(run, text.replace("@", "")) == text.replace("@", "-10.0")
    assert "temp of A: filled 1 cell" in run("restore in.csv -o out.csv --force --plot out.png")
    text = long_table([7, 9], order)
    Path("in.csv").write_text(text.replace("@", ""))
    assert "--by station" in run("restore in.csv -o new.csv", expect=2)
    assert mended(run, text.replace("@", ""), "--by station") == text.replace("@", "-10.0")


def test_a_group_with_no_good_value_is_left_and_reported(run):
    Path("in.csv").write_text("site,a\nA,1\nB,\nA,\nB,\nA,3\n")
    assert "a of B" in run("restore in.csv -o out.csv --by site", expect=1)
    assert Path("out.csv").read_text() == "site,a\nA,1\nB,\nA,2.0\nB,\nA,3\n"


def test_the_coordinate_is_the_first_column_that_rises_or_the_one_given(run):
    rows = [(depth, "@" if depth == 3 else depth) for depth in (0, 1, 2, 3, 20, 21)]
    text = "depth_m,value\n" + "".join(f"{depth},{value}\n" for depth, value in rows)
    assert mended(run, text.replace("@", "")) == text.replace("@", "3.0")
    assert mended(run, text.replace("@", ""), "--along none") == text.replace("@", "11.0")
    text = "value,depth_m\n" + "".join(f"{value},{depth}\n" for depth, value in rows)
    for flags in ("--along depth_m", "--along 2 --columns value"):
        assert mended(run, text.replace("@", ""), flags) == text.replace("@", "3.0")


def test_bare_columns_of_unlike_sizes_are_series_and_an_image_says_so(run):
    text = "2.9,283,0.01\n3.1,290,0.03\n@,281,0.02\n2.7,285,0.01\n3.0,288,0.04\n"
    assert mended(run, text.replace("@", "")) == text.replace("@", "2.9")
    Path("in.csv").write_text("1,2,3\n4,,6\n7,8,9\n")
    assert "--channel-axis 1" in run("restore in.csv -o out.csv --force")


@pytest.mark.parametrize("spelling", ["%-m/%-d/%Y %H:%M", "%d/%m/%Y %H:%M", "%Y%m%d:%H%M"])
def test_a_clock_that_runs_past_midnight_settles_the_dates(run, spelling):
    times = pd.Timestamp("2024-02-01 21:00") + pd.to_timedelta(HOURS, "h")
    text = "time,temperature,pressure\n" + log(times.strftime(spelling))
    assert mended(run, text.replace("@", "")) == text.replace("@", "8.0")


def test_the_report_counts_absent_rows_and_a_repeated_hour_is_used(run):
    hours = [0, 1, 2, 2, 3, 4, 7, 8, 9]
    values = [0, 1, 2, 3, 4, "@", 8, 9, 10]
    text = "time,a\n" + "".join(
        f"2024-10-27 {h:02}:00,{v}\n" for h, v in zip(hours, values, strict=True)
    )
    assert mended(run, text.replace("@", "")) == text.replace("@", "5.0")
    assert "absent from time: 2 in all" in run("restore in.csv -o out.csv --force")


def test_an_empty_column_of_values_is_named(run):
    Path("in.csv").write_text("time,level\n2024-01-01,\n2024-01-02,\n2024-01-03,\n")
    assert "level is empty" in run("restore in.csv -o out.csv", expect=2)


def test_the_command_reads_what_wraps_round_from_flags_and_attributes(run):
    assert mended(run, "bearing\n9\n356\n\n2\n300\n", "--modulus 360").split()[3] == "359.0"
    xarray = pytest.importorskip("xarray")
    wave = np.sin(np.radians(np.arange(0, 360, 10)))
    x = ("x", np.arange(0, 360, 10), {"units": "degrees_east"})
    xarray.DataArray(np.where(np.arange(36) == 0, -9, wave), {"x": x}, name="v").to_netcdf("in.nc")
    run("restore in.nc -o out.npy --missing -9")
    assert_allclose(np.load("out.npy"), wave, atol=1e-3)
