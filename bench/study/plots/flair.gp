# Figures 1 and 2 of FLAIR's technical report.
eval picture("flair", 1000, 380)
set multiplot layout 1,2 title "Peak throughput of five replicas in a rack, simulated"
set style histogram clustered gap 1
set xlabel "YCSB workload"
set ylabel "million requests a second"
set yrange [0:*]
do for [keys in "uniform zipf"] {
    set title keys . " keys"
    plot [-0.6:2.6] for [i = 2:5] file("flair-" . keys . ".csv") using (column(i) / 1e6):xtic(1) with histograms linetype i - 1 title columnhead(i)
}
unset multiplot
