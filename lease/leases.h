/* The state of the two read policies that use leases. */
#ifndef RS_LEASE_LEASES_H
#define RS_LEASE_LEASES_H

#include "lease/holder.h"
#include "lease/lag.h"

struct rs_leases {
    struct rs_holder holder;
    struct rs_grantor grantor;
    struct rs_lag_watch watches[RS_MAX_LANES];
};

#endif
