"""This benchmark runs `--verify` for the CNN at the paper's size."""

from benchmarks.common import PAPER_SIZE, train

print(f"{'Largest relative gradient error':32}", *(f"{wire:>9}" for wire in ("float32", "float16", "bfloat16")))
for code, families in (("groups", "uncoded gc sr-sgc m-sgc hedged"), ("cyclic", "gc sr-sgc m-sgc")):
    for family in families.split():
        settings = PAPER_SIZE | {"fleet": "local", "scheme": family, "code": code, "verify": True, "jobs": 4}
        # A cyclic code really computes s + 1 times as much, so its runs of GC and SR-SGC are shorter.
        if code == "cyclic" and family != "m-sgc":
            settings["jobs"] = 1
        errors = [train(wire=wire, **settings).max_gradient_error for wire in ("float32", "float16", "bfloat16")]
        print(f"{family + ', ' + code:32}", *(f"{error:9.1e}" for error in errors))
