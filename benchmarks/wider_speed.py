"""Time of fits with a scale, strata or delayed entry, beside the plain fit and ordinal::clm.

python benchmarks/wider_speed.py [--device cuda] [--quick]
"""

import argparse
from typing import Any

import numpy as np
import torch
from peers import fit_peer
from speed import simulate, timed, timed_in_turns

import torchcpm


def beside_plain(n: int, device: str) -> None:
    X, y = simulate(n, 10, device)
    random = np.random.default_rng(1)
    # Entry times are independent of the outcomes, and a quarter of the rows enter at the start.
    entry = torch.from_numpy(np.exp(2 * random.logistic(size=3 * n) - 3)).to(device)
    more, longer = simulate(3 * n, 10, device)
    seen = (longer > entry.masked_fill_(torch.arange(3 * n, device=device) % 4 == 0, 0)).nonzero()
    late = seen[:n, 0]
    labels = torch.from_numpy(random.integers(1000, size=n)).to(device)
    cases: dict[str, tuple[Any, Any, dict[str, Any]]] = {
        "plain": (X, y, {}),
        "two scale terms": (X, y, {"scale": X[:, :2]}),
        "100 strata": (X, y, {"strata": labels % 100}),
        "1,000 strata": (X, y, {"strata": labels}),
        "delayed entry": (more[late], longer[late], {"truncation": (entry[late], None)}),
    }
    tasks = {
        name: lambda case=case: torchcpm.fit(*case[:2], **case[2]).se
        for name, case in cases.items()
    }
    times = timed_in_turns(tasks, 3, device)
    for name, seconds in times.items():
        print(f"{n:,} distinct, {name}: {seconds:.3g} s, {seconds / times['plain']:.2f} x plain")


def beside_clm(n: int, levels: int, part: str, device: str) -> None:
    """The first two columns are the scale terms, or the last two the nominal ones."""
    X, y = simulate(n, 10, device, levels)
    location, further = (X, X[:, :2]) if part == "scale" else (X[:, :-2], X[:, -2:])
    options: dict[str, Any] = {part: further}
    fit = torchcpm.fit(location, y, **options)
    seconds = timed(lambda: torchcpm.fit(location, y, **options).se, 5, device)
    peer = fit_peer(f"clm {part}", X.cpu().numpy(), y.cpu().numpy(), 3)
    line = f"{n:,} rows, {levels} levels, {part}: {seconds:.3g} s"
    if isinstance(peer, str):
        print(f"{line}; no clm: {peer}")
        return
    gap = np.abs(np.r_[peer.beta - fit.beta.cpu().numpy(), peer.se - fit.se.cpu().numpy()]).max()
    print(f"{line}; clm {peer.version} {peer.seconds:.3g} s, and differs by {gap:.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    options = parser.parse_args()
    n = 10**5 if options.quick else 10**6
    beside_plain(n, options.device)
    for case in ((n // 10, 5, "scale"), (n // 10, 5, "nominal"), (n // 200, 200, "scale")):
        beside_clm(*case, options.device)


if __name__ == "__main__":
    main()
