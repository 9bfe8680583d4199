/* How long the polling thread waits for work before it offers its core to others.
 *
 * A peer's answer takes a few writes to come, and a yield to another poller costs far more. What a
 * write costs differs a hundredfold between links and machines, so it is measured. Where answers do
 * not come in that time, the thread that owes them may need this very core, so the long spin is
 * then tried only now and then. */
#ifndef RS_RUNTIME_SPIN_H
#define RS_RUNTIME_SPIN_H

#include "runtime/wake.h"

#define RS_WRITES_WORTH_SPINNING 8
#define RS_MAX_SHORT_SPINS 256

/* Starts zeroed. */
struct rs_spin {
    uint64_t cheapest_write_ns;
    uint32_t short_spins_left;
    uint32_t short_spins; /* after the last long one that was in vain */
};

static inline uint64_t rs_spin_ns(const struct rs_spin *spin)
{
    uint64_t long_ns = RS_WRITES_WORTH_SPINNING * spin->cheapest_write_ns;
    return spin->short_spins_left == 0 && long_ns > RS_BUSY_SPIN_NS ? long_ns : RS_BUSY_SPIN_NS;
}

/* A pass that wrote to a peer took this long. */
static inline void rs_spin_note_write(struct rs_spin *spin, uint64_t took_ns)
{
    if (spin->cheapest_write_ns == 0 || took_ns < spin->cheapest_write_ns)
        spin->cheapest_write_ns = took_ns;
}

/* Work came after this long without any. */
static inline void rs_spin_note_wait(struct rs_spin *spin, uint64_t idle_ns)
{
    if (spin->short_spins_left > 0) {
        spin->short_spins_left--;
    } else if (idle_ns <= rs_spin_ns(spin)) {
        spin->short_spins = 0;
    } else {
        spin->short_spins_left = spin->short_spins;
        if (spin->short_spins < RS_MAX_SHORT_SPINS)
            spin->short_spins = 2 * spin->short_spins + 1;
    }
}

#endif
