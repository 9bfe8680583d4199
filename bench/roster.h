/* The part of the command line that spreads a run over hosts. What returns text returns NULL, or
 * what is wrong. */
#ifndef BENCH_ROSTER_H
#define BENCH_ROSTER_H

#include "bench/options.h"

/* Reads the value of --peers. */
const char *roster_parse(struct options *options, char *text);

/* Adds to `options->terms`. */
void roster_add_term(struct options *options, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Once all flags are read: checks them against --peers, and fills in what follows from it. */
const char *roster_settle(struct options *options, bool replicas_given);

#endif
