/* Writes and checks the identity file. */
#include "store/identity.h"

#include <string.h>

#define MAGIC "RSTARDIR"

struct identity_file {
    struct rs_file_head head; /* its number is the salt */
    struct rs_dir_identity identity;
    uint64_t checksum;
};

ringstar_code rs_identity_write(const struct rs_dir *dir, const struct rs_dir_identity *identity)
{
    struct identity_file content = {rs_file_head(dir, MAGIC, dir->salt), *identity, 0};
    return rs_small_file_write(dir, RS_IDENTITY_TEMP, RS_IDENTITY_NAME, &content, sizeof content);
}

ringstar_code rs_identity_check(struct rs_dir *dir, const struct rs_dir_identity *expected)
{
    struct identity_file content;
    RS_TRY(rs_small_file_read(dir, RS_IDENTITY_NAME, MAGIC, &content, sizeof content));
    if (content.head.incarnation == 0 || !rs_protocol_name(content.identity.protocol) ||
        content.identity.cluster[RS_MAX_CLUSTER - 1] != '\0') {
        rs_set_damage(dir, RS_IDENTITY_NAME, "is damaged");
        return RINGSTAR_STORAGE;
    }

    const struct rs_dir_identity *found = &content.identity;
    if (found->id != expected->id || strcmp(found->cluster, expected->cluster) != 0)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s belongs to replica %u of cluster \"%s\", not replica %u of \"%s\"; "
                       "give each replica its own data directory",
                       dir->path, RS_IDENTITY_NAME, found->id, found->cluster, expected->id,
                       expected->cluster);
    if (found->protocol != expected->protocol)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s was written under protocol %s, not %s; keep the protocol that the "
                       "cluster was founded with",
                       dir->path, RS_IDENTITY_NAME, rs_protocol_name(found->protocol),
                       rs_protocol_name(expected->protocol));
    dir->incarnation = content.head.incarnation;
    dir->salt = content.head.number;
    return RINGSTAR_OK;
}
