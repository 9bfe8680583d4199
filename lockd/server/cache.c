/* The scripts that this replica has seen. A client that meets another replica
 * gets NOSCRIPT and sends the source, as it does after a Redis failover. */
#include <ctype.h>

#include "lockd/server/scripts.h"

#define MAX_CACHE_BYTES (16U << 20)

typedef struct script {
    ld_entry entry; /* keyed by the SHA-1 */
    ld_buf source;
} script;

static script *find(const ld_scripts *scripts, ld_bytes sha)
{
    char lower[LD_SHA_SIZE];
    if (sha.size != sizeof lower) {
        return NULL;
    }
    for (size_t i = 0; i < sizeof lower; i++) {
        lower[i] = (char)tolower((unsigned char)sha.data[i]);
    }
    return (script *)ld_table_find(&scripts->cache, (ld_bytes){lower, sizeof lower});
}

void ld_cache_clear(ld_scripts *scripts)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&scripts->cache, NULL); entry; entry = next) {
        next = ld_table_next(&scripts->cache, entry);
        ld_buf_free(&((script *)entry)->source);
        ld_table_delete(&scripts->cache, entry);
    }
    scripts->cache_bytes = 0;
}

void ld_cache_add(ld_scripts *scripts, ld_bytes source)
{
    char sha[LD_SHA_SIZE + 1];
    ld_script_sha(source, sha);
    if (find(scripts, ld_text(sha))) {
        return;
    }
    if (scripts->cache_bytes + source.size > MAX_CACHE_BYTES) {
        ld_cache_clear(scripts);
    }
    script *added = ld_table_add(&scripts->cache, ld_text(sha), sizeof *added);
    ld_buf_add(&added->source, source);
    scripts->cache_bytes += sizeof *added + LD_SHA_SIZE + added->source.capacity;
}

ld_bytes ld_cache_find(const ld_scripts *scripts, ld_bytes sha)
{
    const script *found = find(scripts, sha);
    return found ? ld_view(&found->source) : (ld_bytes){0};
}
