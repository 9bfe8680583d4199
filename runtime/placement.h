/* Places a node's own polling thread. */
#ifndef RS_RUNTIME_PLACEMENT_H
#define RS_RUNTIME_PLACEMENT_H

#include <stdint.h>

/* One of the CPUs that this thread may use, on `numa_node` if any of them is. Replicas with
 * neighbouring ids get different ones. Returns -1 if the system does not tell. */
int rs_choose_cpu(uint32_t id, int numa_node);

/* Pins the calling thread. Returns an errno: EINVAL if it may not use that CPU. */
int rs_pin_to_cpu(int cpu);

#endif
