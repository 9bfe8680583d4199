# Latency against offered load, in an open loop.
eval picture("load", 760, 440)
set title "Latency from the intended send, 64 bytes, three replicas (solid: median; dashed: p99)"
set logscale xy
set format x "%.0s%c"
set format y "%.7g"
set xlabel "commands offered a second"
set ylabel "µs"
transports = "shm tcp"
plot for [i = 1:2] file("load.csv") using 2:(only(word(transports, i), 4)) with linespoints linetype i title word(transports, i), \
     for [i = 1:2] "" using 2:(only(word(transports, i), 5)) with lines linetype i linewidth 1 dashtype 2 notitle
