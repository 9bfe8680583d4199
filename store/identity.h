/* The identity file, which says whose data directory this is. */
#ifndef RS_STORE_IDENTITY_H
#define RS_STORE_IDENTITY_H

#include "replica/tables.h"
#include "store/files.h"

#define RS_IDENTITY_NAME "identity"

struct rs_dir_identity {
    uint32_t id;
    uint32_t protocol;
    char cluster[RS_MAX_CLUSTER]; /* padded with zeros */
};

/* The vote file starts with a copy of this. */
struct rs_identity_file {
    struct rs_file_head head; /* its number is the salt */
    struct rs_dir_identity identity;
    uint64_t checksum;
};

struct rs_identity_file rs_identity_content(const struct rs_dir *dir,
                                            const struct rs_dir_identity *identity,
                                            uint32_t format);
ringstar_code rs_identity_write(const struct rs_dir *dir, const struct rs_identity_file *content);
ringstar_code rs_identity_read(const struct rs_dir *dir, const char *name,
                               struct rs_identity_file *content);

/* Checks that the directory is `expected`'s, and sets its incarnation and salt. */
ringstar_code rs_identity_claim(struct rs_dir *dir, const struct rs_identity_file *content,
                                const struct rs_dir_identity *expected);

#endif
