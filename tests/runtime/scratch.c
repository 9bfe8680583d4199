/* Temporary directories, and the files in them. */
#include "tests/runtime/scratch.h"

#include "ringstar.h"

#include <dirent.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static void require(bool holds, const char *what)
{
    if (holds) {
        return;
    }
    perror(what);
    abort();
}

char *path_join(char path[PATH_SIZE], const char *dir, const char *name)
{
    require(snprintf(path, PATH_SIZE, "%s/%s", dir, name) < PATH_SIZE, dir);
    return path;
}

static bool create_under(char path[PATH_SIZE], const char *parent)
{
    return mkdtemp(path_join(path, parent, "ringstar-test-XXXXXX")) != NULL;
}

bool scratch_create(char path[PATH_SIZE])
{
    const char *parent = getenv("TMPDIR");
    return create_under(path, parent ? parent : "/tmp");
}

bool scratch_create_in_memory(char path[PATH_SIZE])
{
    return create_under(path, "/dev/shm") || scratch_create(path);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status;
    (void)kind;
    (void)walk;
    return remove(path);
}

void scratch_remove(const char *path)
{
    nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

struct content content_of_fd(int fd)
{
    struct stat status;
    require(fstat(fd, &status) == 0, "fstat");
    struct content content = {malloc((size_t)status.st_size + 1), (size_t)status.st_size};
    require(content.data && pread(fd, content.data, content.size, 0) == status.st_size, "read");
    return content;
}

struct content content_of(const char *dir, const char *name)
{
    char path[PATH_SIZE];
    int fd = open(path_join(path, dir, name), O_RDONLY);
    require(fd >= 0, path);
    struct content content = content_of_fd(fd);
    close(fd);
    return content;
}

void content_write(const char *dir, const char *name, const void *data, size_t size)
{
    char path[PATH_SIZE];
    /* A new file, because some file systems flush one that was truncated when it is closed. */
    unlink(path_join(path, dir, name));
    int fd = open(path, O_WRONLY | O_CREAT, 0600);
    require(fd >= 0 && (size == 0 || write(fd, data, size) == (ssize_t)size), path);
    close(fd);
}

void each_file(const char *dir, void (*visit)(void *arg, const char *dir, const char *name),
               void *arg)
{
    struct dirent **entries;
    int count = scandir(dir, &entries, NULL, alphasort);
    require(count >= 0, dir);
    for (int i = 0; i < count; i++) {
        if (entries[i]->d_name[0] != '.') {
            visit(arg, dir, entries[i]->d_name);
        }
        free(entries[i]);
    }
    free(entries);
}

static void copy_file(void *to, const char *dir, const char *name)
{
    struct content content = content_of(dir, name);
    content_write(to, name, content.data, content.size);
    free(content.data);
}

void copy_files(const char *from, const char *to)
{
    mkdir(to, 0700);
    each_file(from, copy_file, (void *)to);
}

static void add_file(void *arg, const char *dir, const char *name)
{
    struct dir_summary *summary = arg;
    struct content content = content_of(dir, name);
    summary->files++;
    summary->bytes += content.size;
    summary->digest += ringstar_key(name, strlen(name)) * ringstar_key(content.data, content.size);
    free(content.data);
}

struct dir_summary summarize(const char *dir)
{
    struct dir_summary summary = {0};
    each_file(dir, add_file, &summary);
    return summary;
}

void flip_bits(const char *dir, const char *name, size_t offset, uint8_t bits)
{
    char path[PATH_SIZE];
    uint8_t byte = 0;
    int fd = open(path_join(path, dir, name), O_RDWR | O_CLOEXEC);
    bool found = pread(fd, &byte, 1, (off_t)offset) == 1;
    byte ^= bits;
    if (!found || pwrite(fd, &byte, 1, (off_t)offset) != 1 || fdatasync(fd) != 0 ||
        close(fd) != 0) {
        abort();
    }
}
