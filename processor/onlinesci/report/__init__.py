"""`report.html`: one page that needs no network and no script, whatever the size of the run.

effects ─ digest (bounded) ─ figures, tables ─┐
summary ─ verdict ────────────────────────────┴─ page
"""
