"""Random effects on life expectancy in 142 countries, every five years from 1952 to 2007.

The data are from Gapminder, as excerpted in Jennifer Bryan's R package of that name (CC0). GDP a
head is in inflation-adjusted dollars, rounded here.
"""

from pathlib import Path

import pandas as pd

import torchcpm

FIXED = "life_expectancy ~ rcs(decades, 3) + log(gdp_per_head)"


def main() -> pd.DataFrame:
    data = pd.read_csv(Path(__file__).with_name("gapminder.csv"))
    data["decades"] = (data["year"] - 1980) / 10
    intercepts = torchcpm.fit_formula(f"{FIXED} + (1 | country)", data)
    fit = torchcpm.fit_formula(f"{FIXED} + (1 + decades | country)", data)
    print(fit.summary(), "Do the countries' trends differ?", fit.lr_test(intercepts), sep="\n\n")

    effects = fit.group_effects().query("effect == 'decades'").sort_values("estimate")
    print("The slowest and fastest gains:", effects.iloc[[0, 1, -2, -1]].round(2), sep="\n")

    new = fit.typical_rows(decades=2.5, gdp_per_head=5000, country="Vietnam")
    kinds = ("population", "typical", "group")
    tables = [fit.quantile(new, [0.1, 0.5, 0.9], random=kind) for kind in kinds]
    table = pd.concat(tables, keys=kinds).droplevel(1)[["q", "estimate", "lower", "upper"]]
    print("In 2005 at $5,000: any country, a typical one, and Vietnam", table.round(1), sep="\n")
    return table


if __name__ == "__main__":
    main()
