/* Counts the users of each device, and lets go of one that is being removed.
 *
 * The kernel cannot take a Soft-RoCE device away from a process: `rdma link delete` waits until
 * every context on it is closed. librdmacm owns that context, shares it across the process, and
 * closes it only on finding another device. So when the last user here has left a removed device,
 * the context's descriptors are pointed elsewhere. That frees the kernel's side, and leaves
 * librdmacm a context that it can still close. */
#include "rdma/verbs.h"

#include "os/handles.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    SIW_VENDOR = 0x626d74,
    RXE_VENDOR = 0xffffff,
    SPACER_ENTRIES = 1 << 15 /* 1 MiB */
};

struct rs_device {
    struct ibv_context *context;
    struct ibv_cq *spacer;
    size_t users;
    bool removed;
    struct rs_device *next;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct rs_device *devices;

static struct rs_device **find(const struct ibv_context *context)
{
    struct rs_device **slot = &devices;
    while (*slot && (*slot)->context != context) {
        slot = &(*slot)->next;
    }
    return slot;
}

static uint32_t vendor_of(struct ibv_context *context)
{
    struct ibv_device_attr attributes;
    return context && ibv_query_device(context, &attributes) == 0 ? attributes.vendor_id : 0;
}

bool rs_device_is_soft_roce(struct ibv_context *context)
{
    return vendor_of(context) == RXE_VENDOR;
}

/* The kernel maps each of siw's queues at the lowest free offset, and the provider takes the offset
 * 0x90000 for a failure. A process with 16 connections would get that offset for every
 * further queue, unless a queue that is never used lies across it. */
static struct ibv_cq *make_spacer(struct ibv_context *context)
{
    bool needed = vendor_of(context) == SIW_VENDOR;
    return needed ? ibv_create_cq(context, SPACER_ENTRIES, NULL, NULL, 0) : NULL;
}

struct rs_device *rs_device_hold(struct ibv_context *context)
{
    if (!context) {
        return NULL;
    }
    pthread_mutex_lock(&lock);
    struct rs_device **slot = find(context);
    if (!*slot) {
        *slot = calloc(1, sizeof **slot);
    }
    struct rs_device *device = *slot;
    if (device && device->users++ == 0) {
        device->context = context;
        device->spacer = make_spacer(context);
    }
    pthread_mutex_unlock(&lock);
    return device;
}

void rs_device_mark_removed(struct rs_device *device)
{
    pthread_mutex_lock(&lock);
    if (device) {
        device->removed = true;
    }
    pthread_mutex_unlock(&lock);
}

static void sever(const struct ibv_context *context)
{
    int inert = open("/dev/null", O_RDONLY | O_CLOEXEC);
    if (inert < 0) {
        return;
    }
    dup3(inert, context->async_fd, O_CLOEXEC);
    dup3(inert, context->cmd_fd, O_CLOEXEC);
    close(inert);
}

void rs_device_release(struct rs_device *device, struct rdma_cm_id *id)
{
    pthread_mutex_lock(&lock);
    if (device && --device->users == 0) {
        if (device->spacer) {
            ibv_destroy_cq(device->spacer);
        }
        /* Before the id goes, as librdmacm may free the context with its last id. */
        if (device->removed) {
            sever(device->context);
        }
        *find(device->context) = device->next;
        free(device);
    }
    rdma_destroy_id(id);
    pthread_mutex_unlock(&lock);
}
