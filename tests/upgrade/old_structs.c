/* Built against the last release's header: every struct that it hands to the library ends where
 * its page does, so a library that takes them for today's longer ones crashes it. */
#include "ringstar.h"

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static void *before_a_guard_page(size_t size)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED || mprotect(pages + page, page, PROT_NONE) != 0) {
        err(1, "cannot make a guard page");
    }
    return pages + page - size;
}

static void require(ringstar_code code)
{
    if (code != RINGSTAR_OK) {
        errx(1, "%s", ringstar_error());
    }
}

static void echo(void *state, ringstar_call *call)
{
    (void)state;
    ringstar_reply(call, call->data, call->size);
}

static bool keep_nothing(void *state, ringstar_stream *stream)
{
    (void)state;
    (void)stream;
    return true;
}

/* usage: old-structs [SETTING VALUE]... */
int main(int argc, char **argv)
{
    ringstar_config *config = before_a_guard_page(sizeof *config);
    ringstar_machine *machine = before_a_guard_page(sizeof *machine);
    ringstar_status *status = before_a_guard_page(sizeof *status);
    ringstar_member *member = before_a_guard_page(sizeof *member);
    *config = (ringstar_config)RINGSTAR_CONFIG_INIT;
    *machine = (ringstar_machine){.size = sizeof *machine,
                                  .apply = echo,
                                  .query = echo,
                                  .snapshot = keep_nothing,
                                  .restore = keep_nothing};
    status->size = sizeof *status;
    member->size = sizeof *member;
    for (int i = 1; i + 1 < argc; i += 2) {
        require(ringstar_config_set(config, argv[i], argv[i + 1]));
    }

    ringstar_node *node = NULL;
    char reply[8] = "";
    size_t size = sizeof reply;
    require(ringstar_open(config, machine, &node));
    require(ringstar_propose_wait(node, "hello", 6, 60 * RINGSTAR_SECOND, reply, &size));
    require(ringstar_get_status(node, status));
    require(ringstar_get_member(node, 0, member));
    printf("header %s, library %s: %s from replica %" PRIu32 " at %s\n", RINGSTAR_VERSION,
           ringstar_version(), reply, status->id, member->address);
    ringstar_close(node);
    return 0;
}
