/* Reads --peers, and keeps the terms that hosts compare when they meet. */
#include "bench/roster.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static __attribute__((format(printf, 1, 2))) const char *wrong(const char *format, ...)
{
    static char text[2 * RINGSTAR_MAX_ADDRESS];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return text;
}

/* 0 unless the text up to `stop` is a number from 1 to `most`. */
static unsigned long number_before(const char *text, char stop, unsigned long most)
{
    char *end = NULL;
    unsigned long number = strtoul(text, &end, 10);
    return isdigit((unsigned char)text[0]) && *end == stop && number <= most ? number : 0;
}

static bool parse_address(struct peer *peer, const char *text)
{
    const char *colon = strrchr(text, ':');
    if (colon == NULL || strlen(text) >= sizeof peer->text) {
        return false;
    }
    bool bracketed = text[0] == '[' && colon[-1] == ']';
    snprintf(peer->text, sizeof peer->text, "%s", text);
    snprintf(peer->host, sizeof peer->host, "%.*s", (int)(colon - text) - 2 * bracketed,
             text + bracketed);
    peer->port = (uint16_t)number_before(colon + 1, '\0', UINT16_MAX);
    return peer->port != 0 && peer->host[0] != '\0' &&
           strpbrk(peer->host, bracketed ? "[] \n" : "[] \n:") == NULL;
}

const char *roster_parse(struct options *options, char *text)
{
    memset(options->peers, 0, sizeof options->peers);
    for (options->peer_count = 0; text != NULL; options->peer_count++) {
        const char *entry = strsep(&text, ",");
        unsigned long id = number_before(entry, '=', MAX_REPLICAS);
        struct peer peer;
        if (id == 0 || !parse_address(&peer, strchr(entry, '=') + 1)) {
            return wrong("takes ID=HOST:PORT or ID=[V6]:PORT, with ids from 1 to %d; not '%s'",
                         MAX_REPLICAS, entry);
        }
        if (options->peers[id - 1].port != 0) {
            return wrong("has replica %lu twice", id);
        }
        for (size_t i = 0; i < MAX_REPLICAS; i++) {
            if (strcmp(options->peers[i].text, peer.text) == 0) {
                return wrong("has the address %s twice", peer.text);
            }
        }
        options->peers[id - 1] = peer;
    }
    for (uint32_t id = 1; id <= options->peer_count; id++) {
        if (options->peers[id - 1].port == 0) {
            return wrong("lacks replica %" PRIu32 ": number them from 1, without gaps", id);
        }
    }
    return NULL;
}

void roster_add_term(struct options *options, const char *format, ...)
{
    size_t used = strlen(options->terms);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(options->terms + used, MAX_TERMS - used, format, arguments);
    va_end(arguments);
    used = strlen(options->terms);
    snprintf(options->terms + used, MAX_TERMS - used, "%c", TERM_END);
}

static const char *check(const struct options *options, bool replicas_given)
{
    if (options->id == 0) {
        return "--peers needs --id, to say which of them this host runs";
    }
    if (options->id > options->peer_count) {
        return wrong("--id %" PRIu32 " is not in --peers", options->id);
    }
    if (replicas_given && options->replicas != options->peer_count) {
        return wrong("--replicas is %" PRIu32 ", but --peers has %" PRIu32, options->replicas,
                     options->peer_count);
    }
    if (options->wan) {
        return "--wan delays replicas on one machine, and does not go with --peers";
    }
    if (options->config.transport == RINGSTAR_TRANSPORT_SHM) {
        return "shm cannot cross hosts: with --peers, use --transport verbs or tcp";
    }
    if ((options->floor || options->command == FLOOR) && options->peer_count < 2) {
        return "the floor needs two hosts in --peers";
    }
    return NULL;
}

const char *roster_settle(struct options *options, bool replicas_given)
{
    if (options->peer_count == 0) {
        return options->id == 0 ? NULL : "--id needs --peers";
    }
    const char *problem = check(options, replicas_given);
    if (problem != NULL) {
        return problem;
    }
    options->replicas = options->peer_count;
    options->host = options->peers[options->id - 1].host;
    for (uint32_t id = 1; id <= options->replicas; id++) {
        roster_add_term(options, "--peers %" PRIu32 "=%s", id, options->peers[id - 1].text);
    }
    return strlen(options->terms) < MAX_TERMS - 1 ? NULL : "the command line is too long";
}
