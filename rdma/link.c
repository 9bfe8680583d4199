/* What all transports share: making links, and saying why one ended. */
#include "rdma/link.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

void rs_alarm_raise(struct rs_alarm *alarm)
{
    if (!atomic_exchange(&alarm->raised, true)) {
        eventfd_write(alarm->fd, 1);
    }
}

void *rs_link_create(struct rs_site *site, size_t size)
{
    struct rs_link *link = calloc(1, size);
    if (!link) {
        rs_cause(site->cause, "out of memory");
        return NULL;
    }
    link->transport = site->transport;
    link->site = site;
    link->doorbell_fd = -1;
    link->ring_bytes = site->ring_bytes;
    link->silence_ns = site->silence_ns;
    link->watch[0] = (struct pollfd){.fd = -1, .events = POLLIN};
    link->watch[1] = link->watch[0];
    return link;
}

struct rs_link *rs_link_abandon(struct rs_link *link, const char *cause)
{
    rs_cause(link->site->cause, "%s", cause);
    link->transport->destroy(link);
    return NULL;
}

void rs_link_break(struct rs_link *link, const char *cause)
{
    const char *none = NULL;
    if (atomic_compare_exchange_strong(&link->broken, &none, cause)) {
        rs_alarm_raise(&link->site->alarm);
    }
}

const char *rs_link_fault(struct rs_link *link, const char *action)
{
    link->own_fault = true;
    return rs_cause(link->cause, "cannot %s: %s", action, strerror(errno));
}

const char *rs_cause(char *cause, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause, RS_CAUSE_BYTES, format, arguments);
    va_end(arguments);
    return cause;
}

static const char *listen_remedy(int error)
{
    switch (error) {
    case EADDRINUSE:
        return "; stop the process that holds the port, or choose another";
    case EADDRNOTAVAIL:
        return "; choose an address of this host";
    case EACCES:
        return "; choose a port above 1023";
    default:
        return "";
    }
}

const char *rs_site_listen_failure(struct rs_site *site)
{
    return rs_cause(site->cause, "cannot listen for peers on %s: %s%s", site->address,
                    strerror(errno), listen_remedy(errno));
}
