"""The economy of Aiyagari (1994): households save against risk, and firms rent their savings."""

import math

import bellmanlp as bl

ALPHA, DELTA = 0.36, 0.08


def capital(r):
    """What firms demand per unit of labour."""
    return (ALPHA / (r + DELTA)) ** (1 / (1 - ALPHA))


def household(r, aversion=3.0, persistence=0.6, deviation=0.2, n_k=6000):
    innovation = deviation * math.sqrt(1 - persistence**2)
    return bl.Savings(
        beta=0.96,
        rho=1 - aversion,
        r=r,
        w=(1 - ALPHA) * capital(r) ** ALPHA,
        shocks=bl.tauchen(7, persistence, innovation, width=3),
        choice="continuous",
        spacing="curved",
        k_max=300,
        n_k=n_k,
    )


def excess_supply(solution, r):
    return solution.mean("k") / (solution.mean("z") * capital(r)) - 1


model = bl.Equilibrium(
    model=household, unknowns={"r": (-0.02, 0.04166)}, conditions=excess_supply, xtol=1e-6
)

if __name__ == "__main__":
    solution = bl.solve(model)
    print(f"interest rate {solution.equilibrium.unknowns['r']:.3%}")
    print(f"Gini of wealth {solution.gini('k'):.2f}")
