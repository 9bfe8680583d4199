/* Chooses a CPU near the NIC. */
#include "runtime/placement.h"

#include <numa.h>
#include <pthread.h>
#include <sched.h>
#include <stdbool.h>

/* libnuma fills a cache of its own on first use, without a lock. */
static pthread_mutex_t numa_lock = PTHREAD_MUTEX_INITIALIZER;

static void keep_near(cpu_set_t *cpus, int numa_node)
{
    cpu_set_t near;
    CPU_ZERO(&near);
    pthread_mutex_lock(&numa_lock);
    bool available = numa_available() >= 0;
    for (size_t cpu = 0; available && cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, cpus) && numa_node_of_cpu((int)cpu) == numa_node) {
            CPU_SET(cpu, &near);
        }
    }
    pthread_mutex_unlock(&numa_lock);
    if (CPU_COUNT(&near) > 0) {
        *cpus = near;
    }
}

int rs_choose_cpu(uint32_t id, int numa_node)
{
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus) != 0) {
        return -1;
    }
    if (numa_node >= 0) {
        keep_near(&cpus, numa_node);
    }
    uint32_t skip = (id - 1) % (uint32_t)CPU_COUNT(&cpus);
    for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, &cpus) && skip-- == 0) {
            return (int)cpu;
        }
    }
    return -1;
}

int rs_pin_to_cpu(int cpu)
{
    cpu_set_t only;
    CPU_ZERO(&only);
    CPU_SET((size_t)cpu, &only);
    return pthread_setaffinity_np(pthread_self(), sizeof only, &only);
}
