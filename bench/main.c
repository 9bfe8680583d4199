/* ringstar-bench: measures a cluster of separate processes through the public API. */
#include "bench/processes.h"
#include "bench/rendezvous.h"
#include "bench/report.h"
#include "bench/runs.h"

#include <stdio.h>

int main(int argc, char **argv)
{
    static struct options options; /* the exit handlers use it */
    static struct placement placement;
    options_parse(&options, argc, argv);
    setvbuf(stdout, NULL, _IOLBF, 0);
    catch_signals();
    if (options.id != 0) {
        rendezvous(&options, placement.machines);
    }
    placement_choose(&placement, &options);
    if (!options_is_here(&options, options.leader)) {
        run_agent(&options, &placement);
    }

    bool verified = true;
    if (options.command == FLOOR) {
        struct floor_result floor;
        floor_measure(&floor, &options, &placement, options.seconds);
        report_floor(&options, &placement, &floor);
    } else if (options.command == FAILOVER) {
        verified = run_failover(&options, &placement);
    } else {
        verified = run_load(&options, &placement);
    }
    if (ferror(stdout)) {
        die("cannot write the results");
    }
    return verified ? 0 : 1;
}
