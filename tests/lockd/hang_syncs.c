/* Preloaded into a replica: its syncs do not return while the file HANG_WHILE exists. */
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

__attribute__((visibility("default"))) int fdatasync(int fildes)
{
    const char *flag = getenv("HANG_WHILE");
    while (flag != NULL && access(flag, F_OK) == 0) {
        usleep(10000);
    }
    return (int)syscall(SYS_fdatasync, fildes);
}
