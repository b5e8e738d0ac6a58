"""The stochastic process itself, site by site. Knows nothing of the mean field.

`planning.py` makes a `Job`, and `running.py` takes its streams through a `Schedule`. Each call of a stream
gives a `Measured`, which the `Tally` adds up in a fixed order. All loops are `tight`, without which they can
be a hundred times slower, and have lengths that are known only at run time. Run the benchmarks `lattice`,
`walkers` and `mixtures` after any change.

The general kernel views the table in `board.py` and `rules.py`, loops in `general.py`, and streams through
`followed.py` and `accounts.py`. It tries each motor at one rate, and landings by place. Sites with the same
moves share their options, so its tables grow only with the segments, and with the changes in a profile. The
list has a slot for every site, and cannot fill up. Each move adds its time to the site that it leaves and
subtracts it from the next, so stays need no looks. Only the 16 batches of a run, and its result, take a pass
over the sites.

The sequential kernel is `layout.py`, `sequential.py`, `streams.py` and `sampling.py`. There every event is
one move from a row to a row. Reservoirs are constant rows, so attachment, detachment, entry and exit need no
code of their own in the loop. Moves are drawn ahead, in kernels that vectorise, and on the same core, since
passing them to another core's cache costs more than drawing them. Device counters are bytes that the host
empties, and clocks restart at every snapshot, so nothing overflows or loses precision.

The parallel kernel is `cells.py`, `parallel.py`, `tries.py` and `batches.py`. It has a word for each 32 sites
of a segment, and one for each junction. Tries inside a word are elementwise. Both words work out a try
between them from the same random numbers, so a round only gathers, and whole rows of the batch at that. A
word goes on alone up to the next try of one of its bonds, and waits there for its neighbour. A unit of time
takes 8 to 10 rounds on a graph with c = 4. The busiest junction sets that number, so a fast link slows all
sites.

Those two look at the lattice every eight steps or so, in `looks.py`. A word of the sequential kernel holds 64
densities, and a run of the parallel one up to 256. Further densities, and models that differ in q or Ω,
become separate streams, spread over the local devices and cores. So do replicas, except that the parallel
kernel runs those of a device as one batch.
"""
