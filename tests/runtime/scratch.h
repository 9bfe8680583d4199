/* Temporary directories, and the files in them. */
#ifndef RS_TESTS_RUNTIME_SCRATCH_H
#define RS_TESTS_RUNTIME_SCRATCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PATH_SIZE 512

/* Creates a directory under $TMPDIR. */
bool scratch_create(char path[PATH_SIZE]);

/* The same in memory, if there is a file system for that. */
bool scratch_create_in_memory(char path[PATH_SIZE]);

/* Removes a directory and all that is in it. */
void scratch_remove(const char *path);

/* The rest abort if they fail. */

char *path_join(char path[PATH_SIZE], const char *dir, const char *name);

/* The caller frees `data`. */
struct content {
    uint8_t *data;
    size_t size;
};

struct content content_of_fd(int fd);
struct content content_of(const char *dir, const char *name);
void content_write(const char *dir, const char *name, const void *data, size_t size);

void flip_bits(const char *dir, const char *name, size_t offset, uint8_t bits);

/* Calls `visit` for each file, in the order of their names. */
void each_file(const char *dir, void (*visit)(void *arg, const char *dir, const char *name),
               void *arg);

void copy_files(const char *from, const char *to);

struct dir_summary {
    uint64_t files;
    uint64_t bytes;
    uint64_t digest; /* of their names and contents */
};

struct dir_summary summarize(const char *dir);

#endif
