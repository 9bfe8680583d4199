/* How long the polling thread waits for work before it offers its core to others.
 *
 * A peer's answer takes a few writes to come, and a yield to another poller costs far more. What a
 * write costs differs a hundredfold between links and machines, so it is measured. Where answers do
 * not come in that time, the thread that owes them may need this very core, so the long spin is
 * then tried only now and then.
 *
 * Polling on for the configured time pays only while work keeps coming. After each heartbeat and
 * lease renewal of an idle cluster it would be most of what the replica costs. */
#ifndef RS_RUNTIME_SPIN_H
#define RS_RUNTIME_SPIN_H

#include "runtime/wake.h"

#define RS_WRITES_WORTH_SPINNING 8
#define RS_MAX_SHORT_SPINS 256
#define RS_LULL_SPINS 8    /* a sleep of this many configured spins is a lull */
#define RS_STEADY_BOUTS 16 /* more work between two lulls than heartbeats bring */

/* Starts zeroed. */
struct rs_spin {
    uint64_t cheapest_write_ns;
    uint32_t short_spins_left;
    uint32_t short_spins; /* after the last long one that was in vain */
    uint32_t bouts;       /* of work since the last lull, up to RS_STEADY_BOUTS */
};

static inline uint64_t rs_spin_ns(const struct rs_spin *spin)
{
    uint64_t long_ns = RS_WRITES_WORTH_SPINNING * spin->cheapest_write_ns;
    return spin->short_spins_left == 0 && long_ns > RS_BUSY_SPIN_NS ? long_ns : RS_BUSY_SPIN_NS;
}

/* A pass that wrote to a peer took this long. */
static inline void rs_spin_note_write(struct rs_spin *spin, uint64_t took_ns)
{
    if (spin->cheapest_write_ns == 0 || took_ns < spin->cheapest_write_ns) {
        spin->cheapest_write_ns = took_ns;
    }
}

static inline bool rs_spin_is_steady(const struct rs_spin *spin)
{
    return spin->bouts == RS_STEADY_BOUTS;
}

static inline void rs_spin_note_lull(struct rs_spin *spin)
{
    spin->bouts = 0;
}

/* Work came after this long without any. */
static inline void rs_spin_note_wait(struct rs_spin *spin, uint64_t idle_ns)
{
    spin->bouts += !rs_spin_is_steady(spin);
    if (spin->short_spins_left > 0) {
        spin->short_spins_left--;
    } else if (idle_ns <= rs_spin_ns(spin)) {
        spin->short_spins = 0;
    } else {
        spin->short_spins_left = spin->short_spins;
        if (spin->short_spins < RS_MAX_SHORT_SPINS) {
            spin->short_spins = 2 * spin->short_spins + 1;
        }
    }
}

/* A replica that has taken this much from its peers offers its core. If another shares that, and
 * were left to wait for a time slice, nothing would be committed while it then caught up. */
#define RS_TURN_BYTES (16U << 10)
#define RS_QUICK_TURNS 64

/* Starts zeroed. */
struct rs_sharing {
    size_t bytes;       /* taken in this turn */
    uint32_t wary;      /* quick yields that have yet to follow the last slow one */
    uint64_t resume_ns; /* a turn lasts until then at least */
};

static inline bool rs_turn_is_over(const struct rs_sharing *sharing, uint64_t now_ns)
{
    return sharing->bytes >= RS_TURN_BYTES && now_ns >= sharing->resume_ns;
}

/* One slow yield may be any passing thread's. A second soon after shows one that keeps the core,
 * and would be given nearly all of it. */
static inline void rs_turn_note_yield(struct rs_sharing *sharing, uint64_t yield_ns,
                                      uint64_t now_ns)
{
    uint64_t until_ns = rs_crowded_until(0, yield_ns, now_ns);
    sharing->bytes = 0;
    sharing->resume_ns = sharing->wary != 0 ? until_ns : 0;
    sharing->wary = until_ns != 0 ? RS_QUICK_TURNS : sharing->wary - (sharing->wary != 0);
}

#endif
