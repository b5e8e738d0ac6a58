"""Steady states of a network, from the balance of currents at its junctions.

The unknowns are the junction densities. The equations have kinks at the phase lines, and are singular when
particles are conserved, so Newton's method alone fails on sparse graphs. `Equations` say how segments behave,
`Newton` makes a move, `TimeSteps` and `Caution` control the steps, and a `Stepper` joins them. Each tuned
number is a field of one of these, with its reason. After a change, run `validation.stress`.

1. Pseudo-transient continuation. Each segment is tied to its previous density by an artificial exchange,
   1/Δt. That makes the Jacobian regular and conserves particles. Δt grows as the steps succeed, until the
   true equations hold. Finite segments are lengthened along the way, at every step where exchange holds their
   walls.
2. Secant slopes. A segment near its phase line counts partly as a wall, in proportion to the imbalance over
   its margin. Without this, a step overshoots many lines at once. A finite segment gets the slope that takes
   its junction just to where that end starts to limit the flow.
3. Phase lines. A step ends soon after the first line that it crosses, and a segment passes from LD to HD only
   by way of a wall, except early in a stage with exchange. Without these, Newton cycles. Line searches were
   slower than accepting every step.
4. Linear systems. BiCGSTAB, with a preconditioner that follows each junction's strongest coupling by pointer
   doubling. It is exact on chains, where Krylov methods are slowest. Its tolerance tightens as Newton closes
   in. No dense matrix is formed.

jaxopt drives the loop, from `driver.py` alone. The derivative is the implicit one of the equations with their
phases frozen: walls cut the graph, which makes the system regular, and their common position follows from the
density. Without a wall, a rank-one term stands in for the equation that conservation makes redundant.

Correlations take one step toward their own balance whenever the currents nearly balance, each pair at its own
`Pace`. For infinite segments they start only from the steady state without them. Their derivative is a
series, each term of which is one linear solve. `JoinedSegments` take lone junctions into their law, so each
also depends on the junctions across its links, and the Jacobian has those entries too.

A pool's free share is one more unknown. Once the junctions nearly balance, each step also moves it by the
secant rule, and the junctions along with it. Its derivative is that of one scalar equation around theirs.

A boundary is bracketed, with Newton steps on the margins. Often it is a neighbour's wall reaching a junction
that tips the last segment, so the derivative comes from whichever margin vanishes there.
"""
