/* Parses HOST:PORT and resolves it, in the background where that may take time. */
#include "rdma/address.h"

#include "os/handles.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DIGITS "0123456789"
#define NAME_CHARACTERS DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-_"

struct parts {
    char host[RINGSTAR_MAX_ADDRESS];
    const char *port;
};

static const char *check_port(const char *port)
{
    size_t length = strlen(port);
    long number = length <= 5 && strspn(port, DIGITS) == length ? strtol(port, NULL, 10) : 0;
    return number >= 1 && number <= 65535 ? NULL : "the port must be a number from 1 to 65535";
}

static const char *check_v6(const char *host)
{
    char bare[RINGSTAR_MAX_ADDRESS];
    struct in6_addr parsed;
    size_t length = strcspn(host, "%");
    const char *zone = host[length] ? host + length + 1 : NULL;
    snprintf(bare, sizeof bare, "%.*s", (int)length, host);
    bool bad_zone = zone && (!*zone || zone[strspn(zone, NAME_CHARACTERS)]);
    if (bad_zone || inet_pton(AF_INET6, bare, &parsed) != 1) {
        return "the brackets do not hold an IPv6 address";
    }
    return NULL;
}

static const char *check_name(const char *host)
{
    if (!*host) {
        return "the host is missing; write HOST:PORT";
    }
    if (strchr(host, ':')) {
        return "an IPv6 address needs brackets, as in [::1]:7000";
    }
    if (host[strspn(host, NAME_CHARACTERS)]) {
        return "a host is made of letters, digits, '.', '-' and '_'";
    }
    return NULL;
}

static const char *split(const char *text, struct parts *parts)
{
    if (strlen(text) >= RINGSTAR_MAX_ADDRESS) {
        return "it is longer than 255 bytes";
    }
    const char *colon = strrchr(text, ':');
    if (!colon || strchr(colon, ']')) {
        return "the port is missing; write HOST:PORT";
    }
    int length = (int)(colon - text);
    int bracket = length >= 2 && text[0] == '[' && colon[-1] == ']';
    snprintf(parts->host, sizeof parts->host, "%.*s", length - 2 * bracket, text + bracket);
    parts->port = colon + 1;
    const char *cause = bracket ? check_v6(parts->host) : check_name(parts->host);
    return cause ? cause : check_port(parts->port);
}

const char *rs_address_check(const char *text)
{
    struct parts parts;
    return split(text, &parts);
}

static bool lacks_zone(const struct sockaddr *address)
{
    const struct sockaddr_in6 *v6 = (const struct sockaddr_in6 *)address;
    return address->sa_family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(&v6->sin6_addr) &&
           v6->sin6_scope_id == 0;
}

static const char *resolve(const char *text, int flags, struct rs_endpoints *endpoints)
{
    struct parts parts;
    const char *cause = split(text, &parts);
    if (cause) {
        return cause;
    }
    struct addrinfo hints = {.ai_flags = flags | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int status = getaddrinfo(parts.host, parts.port, &hints, &found);
    if (status != 0) {
        return gai_strerror(status);
    }
    *endpoints = (struct rs_endpoints){0};
    size_t room = sizeof endpoints->at / sizeof *endpoints->at;
    for (struct addrinfo *each = found; each && endpoints->count < room; each = each->ai_next) {
        if (lacks_zone(each->ai_addr)) {
            cause = "a link-local address needs its interface as a zone, as in [fe80::1%eth0]:7000";
        } else if (each->ai_addrlen <= sizeof *endpoints->at) {
            memcpy(&endpoints->at[endpoints->count++], each->ai_addr, each->ai_addrlen);
        }
    }
    freeaddrinfo(found);
    if (endpoints->count > 0) {
        return NULL;
    }
    return cause ? cause : "the host has no IP address";
}

const char *rs_address_resolve(const char *text, struct rs_endpoints *endpoints)
{
    return resolve(text, 0, endpoints);
}

socklen_t rs_endpoint_size(const union rs_endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? sizeof endpoint->v4 : sizeof endpoint->v6;
}

bool rs_endpoint_is_loopback(const union rs_endpoint *endpoint)
{
    if (endpoint->any.sa_family == AF_INET) {
        return ntohl(endpoint->v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    }
    return IN6_IS_ADDR_LOOPBACK(&endpoint->v6.sin6_addr);
}

bool rs_endpoint_is_wildcard(const union rs_endpoint *endpoint)
{
    if (endpoint->any.sa_family == AF_INET) {
        return endpoint->v4.sin_addr.s_addr == htonl(INADDR_ANY);
    }
    return IN6_IS_ADDR_UNSPECIFIED(&endpoint->v6.sin6_addr);
}

bool rs_endpoint_host(const union rs_endpoint *endpoint, char host[INET6_ADDRSTRLEN])
{
    if (endpoint->any.sa_family == AF_INET) {
        return inet_ntop(AF_INET, &endpoint->v4.sin_addr, host, INET6_ADDRSTRLEN) != NULL;
    }
    return inet_ntop(endpoint->any.sa_family, &endpoint->v6.sin6_addr, host, INET6_ADDRSTRLEN) !=
           NULL;
}

struct rs_lookup {
    atomic_int holders; /* the caller, and the thread until it has stored the result */
    char text[RINGSTAR_MAX_ADDRESS];
    struct rs_endpoints endpoints;
    const char *cause;
};

static void *look_up(void *arg)
{
    struct rs_lookup *lookup = arg;
    lookup->cause = rs_address_resolve(lookup->text, &lookup->endpoints);
    rs_lookup_release(lookup);
    return NULL;
}

struct rs_lookup *rs_lookup_start(const char *text)
{
    struct rs_lookup *lookup = calloc(1, sizeof *lookup);
    if (!lookup) {
        return NULL;
    }
    bool is_name = resolve(text, AI_NUMERICHOST, &lookup->endpoints) != NULL;
    atomic_init(&lookup->holders, is_name ? 2 : 1);
    if (!is_name) {
        return lookup;
    }
    snprintf(lookup->text, sizeof lookup->text, "%s", text);
    pthread_t thread;
    if (!rs_spawn(&thread, "ringstar-dns", look_up, lookup)) {
        free(lookup);
        return NULL;
    }
    pthread_detach(thread);
    return lookup;
}

bool rs_lookup_result(struct rs_lookup *lookup, struct rs_endpoints *endpoints, const char **cause)
{
    if (atomic_load(&lookup->holders) > 1) {
        return false;
    }
    *endpoints = lookup->endpoints;
    *cause = lookup->cause;
    return true;
}

void rs_lookup_release(struct rs_lookup *lookup)
{
    if (lookup && atomic_fetch_sub(&lookup->holders, 1) == 1) {
        free(lookup);
    }
}
