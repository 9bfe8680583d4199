/* Writes and checks the identity file. */
#include "runtime/store/identity.h"

#include <fcntl.h>
#include <string.h>

#define MAGIC "RSTARDIR"

struct identity_file {
    struct rs_file_head head; /* its number is the salt */
    struct rs_identity identity;
    uint64_t checksum;
};

static uint64_t checksum_of(const struct identity_file *content)
{
    return rs_disk_checksum(content, offsetof(struct identity_file, checksum), 0);
}

ringstar_code rs_identity_write(const struct rs_dir *dir, const struct rs_identity *identity)
{
    struct identity_file content = {rs_file_head(dir, MAGIC, dir->salt), *identity, 0};
    content.checksum = checksum_of(&content);
    struct rs_file file;
    RS_TRY(rs_file_open(&file, dir, RS_IDENTITY_TEMP, O_WRONLY | O_CREAT | O_TRUNC));
    ringstar_code code = rs_file_write(&file, &content, sizeof content, 0);
    if (code == RINGSTAR_OK)
        code = rs_file_publish(&file, RS_IDENTITY_NAME);
    rs_file_close(&file);
    return code;
}

static ringstar_code read_content(const struct rs_file *file, struct identity_file *content)
{
    RS_TRY(rs_file_read_head(file, MAGIC, &content->head));
    RS_TRY(rs_file_read(file, content, sizeof *content, 0));
    if (content->checksum != checksum_of(content) || content->head.incarnation == 0 ||
        content->identity.protocol > RINGSTAR_PROTOCOL_PAXOS ||
        content->identity.cluster[RS_MAX_CLUSTER - 1] != '\0')
        return RS_DAMAGED(file, "is damaged");
    return RINGSTAR_OK;
}

ringstar_code rs_identity_check(struct rs_dir *dir, const struct rs_identity *expected)
{
    struct rs_file file;
    struct identity_file content;
    RS_TRY(rs_file_open(&file, dir, RS_IDENTITY_NAME, O_RDONLY));
    ringstar_code code = read_content(&file, &content);
    rs_file_close(&file);
    RS_TRY(code);

    const struct rs_identity *found = &content.identity;
    if (found->id != expected->id || strcmp(found->cluster, expected->cluster) != 0)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s belongs to replica %u of cluster \"%s\", not replica %u of \"%s\"; "
                       "give each replica its own data directory",
                       dir->path, file.name, found->id, found->cluster, expected->id,
                       expected->cluster);
    if (found->protocol != expected->protocol)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s was written under protocol %s, not %s; keep the protocol that the "
                       "cluster was founded with",
                       dir->path, file.name, rs_protocol_names[found->protocol],
                       rs_protocol_names[expected->protocol]);
    dir->incarnation = content.head.incarnation;
    dir->salt = content.head.number;
    return RINGSTAR_OK;
}
