# Commit latency by the size of the command.
eval picture("sizes", 760, 440)
set title "Commit latency, three replicas, one command at a time (solid: median; dashed: p99)"
set logscale xy
set format y "%g"
set xtics ("8 B" 8, "64 B" 64, "256 B" 256, "1 KiB" 1024, "4 KiB" 4096, "16 KiB" 16384, "64 KiB" 65536, "256 KiB" 262144, "1 MiB" 1048576)
set xrange [6:1400000]
set xlabel "command"
set ylabel "µs"
transports = "verbs tcp shm"
label(name) = name eq "verbs" ? "verbs on Soft-RoCE (emulated CPU)" : name
plot for [i = 1:3] file("sizes.csv") using 2:(only(word(transports, i), 3)) with linespoints linetype 4 - i title label(word(transports, i)), \
     for [i = 1:3] "" using 2:(only(word(transports, i), 4)) with lines linetype 4 - i linewidth 1 dashtype 2 notitle
