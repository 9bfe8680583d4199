/* A leader's watch for members that fall behind. A holder that reaches its grantors but not the
 * leader would block writes for ever, so the grantors are told to stop renewing it. */
#ifndef RS_LEASE_LAG_H
#define RS_LEASE_LAG_H

#include "lease/grantor.h"

struct rs_lag_watch {
    uint64_t term;
    uint64_t check_ns;
    uint64_t index; /* every voter should have this by then */
};

void rs_lag_watch_step(struct rs_lag_watch *watch, struct rs_lane *lane,
                       struct rs_grantor *grantor);

#endif
