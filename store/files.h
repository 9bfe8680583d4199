/* What the files of a data directory share: their head, their checksum and careful I/O.
 *
 * Every function here and in the rest of store/ that returns a code also sets the thread's
 * error to a message that names the file and, unless it is damage, the remedy. */
#ifndef RS_STORE_FILES_H
#define RS_STORE_FILES_H

#include "os/error.h"

#include <limits.h>
#include <pthread.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "structs are stored as they lie");

#define RS_DISK_FORMAT 2 /* the newest; a directory's is that of its identity file */
#define RS_SECTOR 4096

/* A code that does not leave store/: the file was read, or tried, and is not as it was written. */
#define RS_DAMAGE ((ringstar_code)RINGSTAR_ABORTED)

#define RS_NAME_SIZE 32
#define RS_RESERVE_NAME "reserve"

struct rs_dir {
    int fd;
    char path[PATH_MAX];
    uint64_t incarnation; /* in every file, to tell one that came from another directory */
    uint64_t salt;        /* in every checksum and known to no client, so no command can fake one */
    pthread_mutex_t *reserve_lock; /* held while the reserve changes; NULL if there is none */
};

struct rs_file {
    const struct rs_dir *dir;
    int fd; /* -1 when closed */
    char name[RS_NAME_SIZE];
};

/* Every format starts each file with this, so that a newer one can be told from damage. */
struct rs_file_head {
    char magic[8];
    uint32_t format;
    uint32_t zero;
    uint64_t incarnation;
    uint64_t number; /* its meaning depends on the kind of file */
    uint64_t checksum;
};

struct rs_file_head rs_file_head(const struct rs_dir *dir, const char *magic, uint64_t number);

void rs_file_head_seal(struct rs_file_head *head);

/* Reads and checks the head. While the directory's incarnation is 0, any is taken. */
ringstar_code rs_file_read_head(const struct rs_file *file, const char *magic,
                                struct rs_file_head *head);

uint64_t rs_disk_checksum(const void *data, size_t size, uint64_t seed);

/* What precedes each record of a segment and each chunk of a snapshot. */
struct rs_block_head {
    uint32_t kind;
    uint32_t size;
    uint64_t body_checksum;
    uint64_t head_checksum;
};

#define RS_MAX_BLOCK ((uint64_t)UINT32_MAX)

/* Refuses a body whose size a head cannot hold. */
ringstar_code rs_block_check_size(const struct rs_file *file, size_t size);

/* A seed that ties a block to its directory, file and offset. */
uint64_t rs_block_seed(const struct rs_dir *dir, uint64_t file_number, uint64_t offset);

/* `covered` is `size` and any padding. */
struct rs_block_head rs_block_head(uint64_t seed, uint32_t kind, const void *body, size_t size,
                                   size_t covered);
bool rs_block_head_is_valid(const struct rs_block_head *head, uint64_t seed);

bool rs_dir_has(const struct rs_dir *dir, const char *name);
ringstar_code rs_dir_remove(const struct rs_dir *dir, const char *name); /* if it is there */
/* Visits each name. Unlike readdir(), it allocates nothing. */
ringstar_code rs_dir_walk(const struct rs_dir *dir, void (*visit)(void *arg, const char *name),
                          void *arg);
ringstar_code rs_dir_sync(const struct rs_dir *dir);

ringstar_code rs_file_open(struct rs_file *file, const struct rs_dir *dir, const char *name,
                           int flags);
void rs_file_close(struct rs_file *file);
/* Has reads come from the disk. The cache may hide rot, or after a failed sync hold what it lacks.
 */
void rs_file_drop_cache(const struct rs_file *file);
ringstar_code rs_file_size(const struct rs_file *file, uint64_t *size);

/* A file that ends too early is damaged, and so is a sector that the disk cannot read. */
ringstar_code rs_file_read(const struct rs_file *file, void *data, size_t size, uint64_t offset);
/* On a full disk this and rs_file_open() give up the reserve, and try again. */
ringstar_code rs_file_write(const struct rs_file *file, const void *data, size_t size,
                            uint64_t offset);
/* For a write that was made elsewhere, and has failed with this errno. */
ringstar_code rs_file_write_failed(const struct rs_file *file, int error);
/* Writes what only buys speed, if there is room for it without the reserve. */
bool rs_file_write_if_room(const struct rs_file *file, const void *data, size_t size,
                           uint64_t offset);
ringstar_code rs_file_truncate(const struct rs_file *file, uint64_t size);
ringstar_code rs_file_sync(const struct rs_file *file);

/* Syncs the file and gives it its final name, durably and in one step. It stays open. */
ringstar_code rs_file_publish(struct rs_file *file, const char *name);

/* Puts a file with this content in the place of `name`, durably and in one step. It stays open, and
 * whether or not this fails, the caller closes it. */
ringstar_code rs_file_replace(struct rs_file *file, const struct rs_dir *dir, const char *name,
                              const void *content, size_t size);

/* A small struct starts with a head and ends with a checksum, which these set and check. */
void rs_small_seal(void *content, size_t size);
ringstar_code rs_small_file_read(const struct rs_dir *dir, const char *name, const char *magic,
                                 void *content, size_t size);

/* Sets the error for damage: `name` is the file's, and the text goes on from it. */
__attribute__((format(printf, 3, 4))) void rs_set_damage(const struct rs_dir *dir, const char *name,
                                                         const char *format, ...);

#define RS_DAMAGED(file, ...) (rs_set_damage((file)->dir, (file)->name, __VA_ARGS__), RS_DAMAGE)

/* Turns damage into a refusal, with this advice. Any other code passes. */
ringstar_code rs_refuse_damage(ringstar_code code, const char *advice);

#endif
