"""Quality flags, and columns that only look like them."""

import pytest
from numpy import nan

from small_logs import drafted, same, table


@pytest.mark.parametrize(
    ("header", "row", "good", "bad"),
    [
        ("t,a,a Quality,b,b Quality", "{t},{a},{flag},7,{good}", "Good", "Bad"),
        ("t,a,b,b.Status,a.Status", "{t},{a},7,{good},{flag}", "OK", "Comm Fail"),
        ("t,a,Sts_00,b,Sts_01", "{t},{a},{flag},7,{good}", "", "E"),
        ("t,Quality,a,Quality,b", "{t},{flag},{a},{good},7", "192", "24"),
        ("t,a,b,Q_a,Q_b", "{t},{a},7,{flag},{good}", "0x00000000", "0x80320000"),
        ("t,a,b,Flag1,Flag2", "{t},{a},7,{flag},{good}", "0", "1"),
        ("t,a,a_valid,b", "{t},{a},{flag},7", "1.0", "0.0"),
        ("t,a (Value),a (Quality),b (Value)", "{t},{a},{flag},7", "192", "0"),
        ("t,a,a Zustand,b", "{t},{a},{flag},7", "Good", "Bad"),
        (
            "Tag,t,Value,Good,Questionable",
            "a,{t},{a},{flag},False\nb,{t},7,True,False",
            "True",
            "False",
        ),
        (
            "Tag,t,Value,Good,Questionable",
            "a,{t},{a},True,{flag}\nb,{t},7,True,False",
            "False",
            "True",
        ),
        ("VarName,t,VarValue,Validity", "a,{t},{a},{flag}\nb,{t},7,1", "1", "0"),
        ("t,TagName,Value,Quality,OPCQuality", "{t},a,{a},{t},{flag}\n{t},b,7,133,192", "192", "0"),
        (
            "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
            "a,,{a},{flag},{t}\nb,7,,192,{t}",
            "192",
            "0",
        ),
    ],
)
def test_a_flagged_value_is_missing_however_many_are(read, header, row, good, bad):
    def text(t):
        return row.format(t=t, a=(t + 1.5) * (t < 2), flag=good if t < 2 else bad, good=good)

    same(read(table(header, text)).values, [[1.5, 7], [2.5, 7], *[[nan, 7]] * 4])
    assert drafted(read) == [("a", ""), ("b", "")]


def test_a_rows_flag_is_for_all_but_the_plants_status_is_no_flag(read):
    def content(name, *codes):
        return table(f"t,a,b,{name}", lambda t: f"{t},1,2,{codes[t % 2]}")

    same(read(content("Quality", "Good", "Uncertain")).values[:2], [[1, 2], [nan, nan]])
    for name, *codes in (
        ("Status", "OK", "Leak"),
        ("Fault", 0, 1),
        ("a Status", "OK", "LOW ALARM"),
    ):
        same(read(content(name, *codes)).values, [[1, 2]] * 6)
    same(read(table("t,a,b,Q_a", lambda t: f"{t},1,2,{190 + t}")).values, [[1, 2]] * 6)
    assert "not used as flags" in read(content("Status", 0, 1)).notes


def test_unknown_codes_need_the_setting(read):
    content = table("tag,t,value,quality", lambda t: f"a,{t},5,{3 + t % 2}")
    assert "Set good =" in read.refusal(content, "a")
    same(read(content, "a", good=[4]).values[:2, 0], [nan, 5])
    same(read(content, "a", good=["*"]).values[:2, 0], [5, 5])
    assert 'its quality codes are "3", "4"' in read.refusal(content, "a", good=["Good"])
