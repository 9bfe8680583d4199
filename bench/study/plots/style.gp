# What all the plots share. `directory` holds their data, and gets the pictures.
set datafile separator ","
set encoding utf8
set border 3 linecolor "#555555"
set tics nomirror out scale 0.5
set grid ytics linetype 1 linecolor "#e4e4e4"
set key top left Left reverse samplen 2 autotitle columnhead
set linetype 1 linecolor "#0072b2" linewidth 2 pointtype 7
set linetype 2 linecolor "#e69f00" linewidth 2 pointtype 5
set linetype 3 linecolor "#009e73" linewidth 2 pointtype 9
set linetype 4 linecolor "#cc79a7" linewidth 2 pointtype 6
set linetype 5 linecolor "#555555" linewidth 2 pointtype 2
set pointintervalbox 0
set style fill solid 0.8 noborder

file(name) = directory . "/" . name
picture(name, width, height) = sprintf("set terminal pngcairo noenhanced font 'sans,10' size %d,%d; set output file('%s.png')", width, height, name)

# In files with a row for each run: column `n` of the rows of one transport.
only(transport, n) = strcol(1) eq transport ? column(n) : NaN

# For a file of latencies: bars at the median, with whiskers to p90 and marks at p99.
bar(first, shift, color, label) = sprintf("using ($0%+f):%d:(0.34) with boxes linetype %d title '%s', '' using ($0%+f):%d:%d:%d with yerrorbars linetype 5 linewidth 1 pointsize 0 notitle, '' using ($0%+f):%d with points linetype 5 linewidth 1 notitle", shift, first, color, label, shift, first, first, first + 1, shift, first + 2)
latencies(name) = sprintf("plot file('%s.csv') %s, '' %s, '' using 0:(NaN):xtic(1) notitle", name, bar(2, -0.19, 1, "at the leader"), bar(5, 0.19, 2, "at the others"))
