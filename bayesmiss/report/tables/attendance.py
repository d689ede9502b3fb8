"""Dropout from a trial, by arm and visit."""

from bayesmiss.records.setting import Setting
from bayesmiss.report.document import TextTable
from bayesmiss.report.wording import percent


def attendance_table(setting: Setting) -> TextTable:
    visits = setting.visits
    naming = setting.naming
    assert visits is not None
    rows = [["", *(f"{naming.column(visits.visit)} {label}" for label in visits.labels)]]
    for arm, own in visits.attendance.groupby("arm", sort=False):
        size = int(own["subjects"].iloc[0])
        name = f"{naming.column(visits.arm)}: {arm}" if visits.arm else "All subjects"
        rows.append([f"{name} (n = {size:,})"])
        between = size - own["seen"] - own["left"]
        counts = {"Observed": own["seen"], "Had left": own["left"], "Missed, but returned": between}
        rows += [
            [words, *(f"{count:,} ({percent(count, size)})" for count in column)]
            for words, column in counts.items()
            if column.any()
        ]
    return TextTable(
        "Subjects with an outcome at each visit, and those who had left for good.", rows
    )
