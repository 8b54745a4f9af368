"""Units, as historians and loggers state them."""

import pytest
from numpy import nan

from small_logs import BAR, drafted, same, stamped, table


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("t,a [m H2O]", "m H2O"),
        ("t,a (bar-g)", "bar-g"),
        ("t,a (bar(g))", "bar(g)"),
        ('t,"a, PSI (LGR S/N: 123, SEN S/N: 123)"', "PSI"),
        ("t,a (inlet) [kPa]", "kPa"),
        ("t,a / MPa", "MPa"),
        ("t,a\nUnit,kg/cm2g", "kg/cm2g"),
        ("Y_Unit_Label,psi\nX0,0\nX_Value,a", "psi"),
        ("t,a [psi] (g)", "psi (g)"),
        ('t,"a (gauge, bar)"', "bar gauge"),
        ("t,a\n,psi\n,(north)", "psi"),
        ("TOA5,Pit,CR1000,1,x,1\nTIMESTAMP,a\nTS,psi\n,Avg", "psi"),
        ("s,inWC\nt,a", "inWC"),
        ("t,a\n,Inlet\n[s],[mBar]", "mBar"),
    ],
)
def test_a_stated_unit_is_checked_and_drafted(read, header, unit):
    content = table(header, lambda i: f"{i},6.{i}")
    assert f'in "{unit}", but the site file says' in read.refusal(content, BAR)
    assert drafted(read) == [("a", unit)]
    assert read(content, BAR | {"unit": unit}).notes == ""


@pytest.mark.parametrize("header", ["t,a_psi", "t,a in psi", "a,Inlet,psi\nt,a", "Unit: psi\nt,a"])
def test_a_unit_that_is_stated_otherwise_is_checked(read, header):
    assert 'in "psi", but' in read.refusal(table(header, lambda i: f"{i},6.{i}"), BAR)
    assert [unit for _, unit in drafted(read)] == ["psi"]


@pytest.mark.parametrize(
    "header", ["t,a [florps]", "t,a\n,florps", "t,a\n,[florps]", "Units,florps\nt,a"]
)
def test_a_unit_that_is_not_understood_is_said_so(read, header):
    assert (
        '"florps" beside "a" is not understood'
        in read(table(header, lambda i: f"{i},6"), BAR).notes
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("tag,t,value,UnitsAbbreviation", "a,{},6,psi"),
        ("tag,t,Value (psi)", "a,{},6"),
        ("tag,t,value\n,,psi", "a,{},6"),
        ("tag,t,value", "a [psi],{},6"),
        ("t,a,a Unit", "{},6,psi"),
    ],
)
def test_a_lists_unit_is_checked_and_drafted(read, header, row):
    assert 'in "psi", but' in read.refusal(table(header, row.format), BAR)
    assert drafted(read) == [("a", "psi")]


def test_the_times_unit_is_read_or_said_to_be_unknown(read):
    for name in ("TimeMs", "Elapsed (mSecs)", "t [ms since start]"):
        assert read(stamped([0, 500], name)).t == [0, 0.5]
    assert '"ticks" is not understood' in read(stamped([0, 500], "Time [ticks]")).notes
    assert "different intervals" in read.refusal("Delta_X\t1\t2\nX_Value\ta\tb\n\t1\t2\n\t1\t2\n")


def test_an_ambiguous_unit_must_allow_the_sites(read):
    content, flow = table("t,a [Mbbl/d]", lambda i: f"{i},6"), {"name": "a", "measures": "flow"}
    assert "ambiguous" in read(content, flow | {"unit": "kbbl/d"}).notes
    assert "a thousand barrels" in read.refusal(content, flow | {"unit": "bbl/d"})


def test_a_cells_own_unit_is_converted(read):
    log = read("t;a\n0;1,2 bar\n1;950 mbar\n2;+ 1,5\n3;1 barg\n4;20 °C\n5;- 0,5bar\n", BAR)
    same(log.values[:, 0], [1.2e5, 0.95e5, 1.5e5, 201325, nan, -0.5e5])
    assert 'such as "20 °C" are not read' in log.notes and drafted(read) == [("a", "bar")]
    assert 'line 2: "6 florps" is not read' in read.refusal(
        table("t,a,b", lambda i: f"{i},6 florps,1")
    )
