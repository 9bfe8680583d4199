/* Writes and checks the identity file. */
#include "store/identity.h"

#include <string.h>

#define MAGIC "RSTARDIR"

struct rs_identity_file rs_identity_content(const struct rs_dir *dir,
                                            const struct rs_dir_identity *identity, uint32_t format)
{
    struct rs_identity_file content = {rs_file_head(dir, MAGIC, dir->salt), *identity, 0};
    content.head.format = format;
    rs_file_head_seal(&content.head);
    rs_small_seal(&content, sizeof content);
    return content;
}

ringstar_code rs_identity_write(const struct rs_dir *dir, const struct rs_identity_file *content)
{
    struct rs_file file;
    ringstar_code code = rs_file_replace(&file, dir, RS_IDENTITY_NAME, content, sizeof *content);
    rs_file_close(&file);
    return code;
}

ringstar_code rs_identity_read(const struct rs_dir *dir, const char *name,
                               struct rs_identity_file *content)
{
    RS_TRY(rs_small_file_read(dir, name, MAGIC, content, sizeof *content));
    if (content->head.incarnation == 0 || !rs_protocol_name(content->identity.protocol) ||
        content->identity.cluster[RS_MAX_CLUSTER - 1] != '\0') {
        rs_set_damage(dir, name, "is damaged");
        return RS_DAMAGE;
    }
    return RINGSTAR_OK;
}

ringstar_code rs_identity_claim(struct rs_dir *dir, const struct rs_identity_file *content,
                                const struct rs_dir_identity *expected)
{
    const struct rs_dir_identity *found = &content->identity;
    if (found->id != expected->id || strcmp(found->cluster, expected->cluster) != 0) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s belongs to replica %u of cluster \"%s\", not replica %u of \"%s\"; "
                       "give each replica its own data directory",
                       dir->path, RS_IDENTITY_NAME, found->id, found->cluster, expected->id,
                       expected->cluster);
    }
    if (found->protocol != expected->protocol) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s was written under protocol %s, not %s; keep the protocol that the "
                       "cluster was founded with",
                       dir->path, RS_IDENTITY_NAME, rs_protocol_name(found->protocol),
                       rs_protocol_name(expected->protocol));
    }
    dir->incarnation = content->head.incarnation;
    dir->salt = content->head.number;
    return RINGSTAR_OK;
}
