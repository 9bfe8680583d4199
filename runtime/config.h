/* Checks the embedder's settings and turns their texts into what a node keeps. */
#ifndef RS_RUNTIME_CONFIG_H
#define RS_RUNTIME_CONFIG_H

#include "replica/replica.h"

#define RS_MIN_SECRET 16
#define RS_MAX_SECRET 4096

#define RS_BAD_CPU                                                                                 \
    "cpu %d does not exist or is not allowed; choose one that `taskset -cp $$` lists, auto or any"

struct rs_secret {
    uint8_t bytes[RS_MAX_SECRET + 1];
    size_t size; /* 0 for none */
};

struct rs_setup {
    ringstar_config config; /* with defaults filled in; its strings last only while opening */
    struct rs_replica_options replica;
    char cluster[RS_MAX_CLUSTER];
    struct rs_secret secrets[2];
};

ringstar_code rs_setup_read(struct rs_setup *setup, const ringstar_config *config);

/* Leaves the id 0, and out of `replica.settings` all that only a replica has. */
ringstar_code rs_setup_read_client(struct rs_setup *setup, const ringstar_config *config);

/* secrets.c */
ringstar_code rs_setup_read_secrets(struct rs_setup *setup);

/* The address of `id` in the list of peers, or NULL. */
const char *rs_setup_address(const struct rs_setup *setup, uint32_t id);

ringstar_code rs_check_address(const char *address);
ringstar_code rs_check_peers(const char *list);

/* Checks the size that starts a struct which has grown from `first_size` to `known_size`. */
ringstar_code rs_check_size(size_t size, size_t known_size, size_t first_size, const char *type);

/* Copies such a struct, which may be of an older or newer release. */
ringstar_code rs_copy_sized(void *to, size_t known_size, const void *from, size_t first_size,
                            const char *type);

#define RS_SIZE_THROUGH(type, field) (offsetof(type, field) + sizeof(((type *)NULL)->field))

/* NULL past the last. */
const char *rs_commit_name(unsigned commit);
const char *rs_disk_writes_name(unsigned disk_writes);
const char *rs_transport_name(unsigned transport);

/* Reads decimal digits and moves `*text` past them. False if there are none, or too many. */
bool rs_scan_number(const char **text, uint64_t *number);

#endif
