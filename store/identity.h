/* The identity file, which says whose data directory this is. */
#ifndef RS_STORE_IDENTITY_H
#define RS_STORE_IDENTITY_H

#include "replica/tables.h"
#include "store/files.h"

#define RS_IDENTITY_NAME "identity"
#define RS_IDENTITY_TEMP "identity.tmp"

struct rs_dir_identity {
    uint32_t id;
    uint32_t protocol;
    char cluster[RS_MAX_CLUSTER]; /* padded with zeros */
};

/* Stores `identity` with the directory's incarnation and salt. */
ringstar_code rs_identity_write(const struct rs_dir *dir, const struct rs_dir_identity *identity);

/* Checks that the directory is `expected`'s, and sets its incarnation and salt. */
ringstar_code rs_identity_check(struct rs_dir *dir, const struct rs_dir_identity *expected);

#endif
