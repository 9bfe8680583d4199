/* The rule that makes each request count once, and in its origin's order. */
#ifndef RS_CORE_SESSIONS_H
#define RS_CORE_SESSIONS_H

#include "core/wire.h"

/* Whether a value comes next after `last`. Anything else is a duplicate, or was revived without the
 * ones before it, and its origin sends it again if it still waits. */
static inline bool rs_session_admits(const struct rs_session *last, const struct rs_entry *entry)
{
    bool first = entry->flags & RS_ENTRY_FIRST;
    if (entry->session != last->session) {
        return first && entry->session > last->session;
    }
    return first ? entry->sequence > last->sequence : entry->sequence == last->sequence + 1;
}

static inline void rs_session_advance(struct rs_session *last, const struct rs_entry *entry)
{
    last->session = entry->session;
    last->sequence = entry->sequence;
}

/* For values that count in any order: keeps the later of the two. */
static inline void rs_session_raise(struct rs_session *last, struct rs_session other)
{
    if (other.session > last->session ||
        (other.session == last->session && other.sequence > last->sequence)) {
        *last = other;
    }
}

#endif
