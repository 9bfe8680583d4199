# Figure 9 of the Raft* paper: quorum leases.
eval picture("leases", 1000, 720)
set multiplot layout 2,2 title "Quorum leases at five sites (latency: bar at the median, whisker to p90, cross at p99)"
set key top center horizontal
set ylabel "ms"

set title "(a) Read latency, measured"
set logscale y
set yrange [0.0001:10000]
set xrange [-0.6:3.6]
eval latencies("leases-reads")

set title "(b) Write latency, measured"
unset logscale y
set yrange [0:*]
set offsets 0, 0, graph 0.15, 0
eval latencies("leases-writes")

set title "(c) Peak throughput, simulated"
set xrange [*:*]
set xlabel "reads, %"
set ylabel "thousand requests a second"
set key top left vertical
set style histogram clustered gap 1
plot [-0.6:2.6] for [i = 2:5] file("leases-throughput.csv") using (column(i) / 1000):xtic(1) with histograms linetype i - 1 title columnhead(i)

set title "(d) Raft*-PQL over Raft at 90% reads, simulated"
set xlabel "conflicts, %"
set ylabel "times"
set xtics autofreq
set key bottom left
plot for [i = 2:3] file("leases-conflicts.csv") using 1:i with linespoints title columnhead(i)
unset multiplot
