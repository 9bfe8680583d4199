/* Chooses the addresses for the doctor's trials, and reports how they went. */
#include "lockd/doctor/paths.h"

#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static const struct addrinfo HINTS = {.ai_socktype = SOCK_DGRAM};

const char *rs_doctor_look_up(const char *name, struct rs_host *host)
{
    struct addrinfo *found;
    int status = getaddrinfo(name, NULL, &HINTS, &found);
    if (status != 0) {
        return gai_strerror(status);
    }
    bool usable = rs_doctor_host_of(found->ai_addr, host);
    freeaddrinfo(found);
    return usable ? NULL : "it is link-local, and hosts cannot share its zone";
}

static bool is_among(const struct rs_hosts *hosts, const struct rs_host *host)
{
    for (size_t i = 0; i < hosts->count; i++) {
        if (strcmp(hosts->at[i].text, host->text) == 0) {
            return true;
        }
    }
    return false;
}

void rs_doctor_check_self(struct rs_report *report, struct rs_trial *trial, struct rs_hosts *hosts,
                          const struct rs_host *chosen)
{
    static const char topic[] = "connection";
    struct rs_hosts tried = chosen->text[0] ? (struct rs_hosts){{*chosen}, 1} : *hosts;
    hosts->count = 0;
    for (const struct rs_host *own = tried.at; own < tried.at + tried.count; own++) {
        if (rs_trial_alone(trial, own)) {
            hosts->at[hosts->count++] = *own;
            rs_report_finding(report, RS_VERDICT_OK, topic,
                              "two replicas on %s committed %d KiB from each", own->text,
                              RS_TRIAL_COMMAND_KIB);
            continue;
        }
        bool last_hope = hosts->count == 0 && own + 1 == tried.at + tried.count;
        rs_report_finding(report, last_hope ? RS_VERDICT_PROBLEM : RS_VERDICT_WARNING, topic,
                          "two replicas on %s do not work", own->text);
        rs_report_remedy("%s", trial->cause);
    }
}

/* The address that the routing table would send from. Connecting a UDP socket sends nothing. */
static bool find_source(const struct rs_host *peer, struct rs_host *source)
{
    struct addrinfo *found;
    if (getaddrinfo(peer->text, "9", &HINTS, &found) != 0) {
        return false;
    }
    struct sockaddr_storage own = {0};
    socklen_t size = sizeof own;
    int fd = socket(found->ai_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    bool known = fd >= 0 && connect(fd, found->ai_addr, found->ai_addrlen) == 0 &&
                 getsockname(fd, (struct sockaddr *)&own, &size) == 0 &&
                 rs_doctor_host_of((struct sockaddr *)&own, source);
    if (fd >= 0) {
        close(fd);
    }
    freeaddrinfo(found);
    return known;
}

void rs_doctor_check_peer(struct rs_report *report, struct rs_trial *trial,
                          const struct rs_hosts *hosts, const struct rs_host *peer)
{
    static const char topic[] = "peer";
    struct rs_host own = hosts->at[0];
    if (hosts->count > 1 && !(find_source(peer, &own) && is_among(hosts, &own))) {
        rs_report_finding(report, RS_VERDICT_PROBLEM, topic,
                          "cannot tell which address should reach %s", peer->text);
        rs_report_remedy("give --address: the one that the other doctor has as --peer");
        return;
    }
    if (strcmp(own.text, peer->text) == 0) {
        rs_report_finding(report, RS_VERDICT_PROBLEM, topic, "%s is this host", peer->text);
        rs_report_remedy("give --peer the other host's address");
        return;
    }
    printf("Waiting for `ringstar doctor --peer %s` on %s.\n", own.text, peer->text);
    if (!rs_trial_with_peer(trial, &own, peer)) {
        rs_report_finding(report, RS_VERDICT_PROBLEM, topic, "replicas on %s and %s do not work",
                          own.text, peer->text);
    } else {
        rs_report_finding(report, trial->cause[0] ? RS_VERDICT_WARNING : RS_VERDICT_OK, topic,
                          "replicas on %s and %s committed %d KiB from each", own.text, peer->text,
                          RS_TRIAL_COMMAND_KIB);
    }
    if (trial->cause[0]) {
        rs_report_remedy("%s", trial->cause);
    }
}
