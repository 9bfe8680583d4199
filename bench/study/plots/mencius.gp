# Figure 10 of the Raft* paper: Mencius.
eval picture("mencius", 1100, 760)
set multiplot layout 2,2 title "Mencius at five sites (latency: bar at the median, whisker to p90, cross at p99)"
set yrange [0:*]
set xlabel "clients at each site"
set ylabel "thousand commands a second"
throughputs(name) = sprintf("plot for [i = 2:6] file('%s.csv') using 1:(column(i) / 1000) with linespoints linetype i - 1 title columnhead(i)", name)

set title "(a) 8 bytes, CPU-bound, simulated"
set key bottom right
eval throughputs("mencius-cpu")

set title "(b) 4 KiB, network-bound, simulated"
set key center right
eval throughputs("mencius-network")

unset xlabel
set ylabel "ms"
set key top center horizontal
set offsets 0, 0, graph 0.15, 0
set xrange [-0.6:4.6]
set xtics font ",9"
set title "(c) Latency, 8 bytes, measured"
eval latencies("mencius-latency-8")

set title "(d) Latency, 4 KiB, measured"
eval latencies("mencius-latency-4096")
unset multiplot
