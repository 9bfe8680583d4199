/* Checks the host's devices and this process's limits, tries them, and sums up. */
#include "lockd/doctor/doctor.h"

#include "lockd/doctor/barrier.h"
#include "lockd/doctor/paths.h"

#include <linux/capability.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Default rings lock 660 KiB for each peer, and as much again while a link is being replaced. */
enum { LOCKED_KIB_LEAST = 2048, LOCKED_KIB_AMPLE = 8192 };

static bool may_lock_without_limit(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {{0}};
    return syscall(SYS_capget, &header, sets) == 0 &&
           (sets[CAP_TO_INDEX(CAP_IPC_LOCK)].effective & CAP_TO_MASK(CAP_IPC_LOCK));
}

static void check_locked_memory(struct rs_report *report)
{
    static const char topic[] = "locked memory";
    struct rlimit limit = {0};
    (void)getrlimit(RLIMIT_MEMLOCK, &limit);
    unsigned long long kib = limit.rlim_cur / 1024;
    if (limit.rlim_cur == RLIM_INFINITY) {
        rs_report_finding(report, RS_VERDICT_OK, topic, "unlimited");
    } else if (may_lock_without_limit()) {
        rs_report_finding(report, RS_VERDICT_OK, topic,
                          "%llu KiB, which this privileged process may exceed", kib);
    } else if (kib >= LOCKED_KIB_AMPLE) {
        rs_report_finding(report, RS_VERDICT_OK, topic, "%llu KiB", kib);
    } else {
        rs_report_finding(report, kib < LOCKED_KIB_LEAST ? RS_VERDICT_PROBLEM : RS_VERDICT_WARNING,
                          topic, "%llu KiB; allow %d for three replicas, and %d for more", kib,
                          LOCKED_KIB_LEAST, LOCKED_KIB_AMPLE);
        rs_report_remedy("raise it: `ulimit -l`, memlock in /etc/security/limits.conf,");
        rs_report_remedy("LimitMEMLOCK= under systemd, or --ulimit memlock= in a container");
    }
}

static void check_cpus(struct rs_report *report, const cpu_set_t *allowed)
{
    int count = CPU_COUNT(allowed);
    rs_report_finding(report, count > 1 ? RS_VERDICT_OK : RS_VERDICT_WARNING, "CPUs", "%d allowed",
                      count);
    if (count <= 1) {
        rs_report_remedy("allow two or more: the polling thread wants one to itself");
    }
}

bool rs_doctor_examine(struct rs_doctor_request *request)
{
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    cpu_set_t allowed;
    /* It fails only on a host with more CPUs than the set can hold. */
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) {
        memset(&allowed, 0xff, sizeof allowed);
    }

    struct rs_report report = {0};
    struct rs_hosts hosts = {0};
    rs_doctor_check_devices(&report, &allowed, &hosts);
    check_locked_memory(&report);
    check_cpus(&report, &allowed);
    if (hosts.count > 0) {
        rs_doctor_check_self(&report, &request->trial, &hosts, &request->address);
    }
    if (hosts.count > 0 && request->peer.text[0]) {
        rs_doctor_check_peer(&report, &request->trial, &hosts, &request->peer);
    }
    if (request->barrier_trials > 0) {
        rs_doctor_check_barrier(&report, &hosts, request->barrier_trials,
                                request->trial.timeout_ms);
    }

    unsigned problems = report.counts[RS_VERDICT_PROBLEM];
    printf("\nThis host is %s for --transport verbs (problems: %u, warnings: %u).\n",
           problems ? "not ready" : "ready", problems, report.counts[RS_VERDICT_WARNING]);
    return problems == 0;
}
