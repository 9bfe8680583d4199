/* Subscriptions. A message goes through the log like any write, and each replica hands it to its
 * own subscribers when it applies it. */
#include "lockd/base/glob.h"
#include "lockd/server/server.h"

#define MAX_PATTERNS 1024 /* each message is held against them all */
#define MAX_SUBSCRIPTION_BYTES (64U << 20)

/* A channel or a pattern. */
typedef struct topic {
    ld_entry entry;
    LIST_HEAD(, subscription) subscriptions;
} topic;

typedef struct subscription {
    ld_entry entry; /* in its connection's table, under the topic's name */
    LIST_ENTRY(subscription) link;
    topic *topic;
    ld_connection *connection;
} subscription;

static size_t cost_of(ld_bytes name)
{
    return sizeof(topic) + sizeof(subscription) + 2 * name.size;
}

size_t ld_subscription_count(const ld_connection *connection)
{
    return connection->subscriptions[LD_CHANNEL].count +
           connection->subscriptions[LD_PATTERN].count;
}

const char *ld_subscribe(ld_connection *connection, ld_topic_kind kind, ld_bytes name)
{
    ld_server *server = connection->server;
    if (ld_table_find(&connection->subscriptions[kind], name)) {
        return NULL;
    }
    topic *found = (topic *)ld_table_find(&server->topics[kind], name);
    if (server->subscription_bytes + cost_of(name) > MAX_SUBSCRIPTION_BYTES) {
        return "a replica's subscriptions may take 64 MiB at most";
    }
    if (kind == LD_PATTERN && !found && server->topics[kind].count == MAX_PATTERNS) {
        return "a replica's subscribers may have 1024 different patterns at most";
    }
    subscription *added = ld_table_add(&connection->subscriptions[kind], name, sizeof *added);
    added->connection = connection;
    added->topic = found ? found : ld_table_add(&server->topics[kind], name, sizeof(topic));
    LIST_INSERT_HEAD(&added->topic->subscriptions, added, link);
    server->subscription_bytes += cost_of(name);
    return NULL;
}

void ld_unsubscribe(ld_connection *connection, ld_topic_kind kind, ld_bytes name)
{
    subscription *found = (subscription *)ld_table_find(&connection->subscriptions[kind], name);
    if (!found) {
        return;
    }
    connection->server->subscription_bytes -= cost_of(name);
    LIST_REMOVE(found, link);
    if (LIST_EMPTY(&found->topic->subscriptions)) {
        ld_table_delete(&connection->server->topics[kind], &found->topic->entry);
    }
    ld_table_delete(&connection->subscriptions[kind], &found->entry);
}

void ld_unsubscribe_all(ld_connection *connection)
{
    for (ld_topic_kind kind = LD_CHANNEL; kind <= LD_PATTERN; kind++) {
        ld_entry *next = NULL;
        for (ld_entry *entry = ld_table_next(&connection->subscriptions[kind], NULL); entry;
             entry = next) {
            next = ld_table_next(&connection->subscriptions[kind], entry);
            ld_unsubscribe(connection, kind, ld_entry_key(entry));
        }
    }
}

static void send_message(const subscription *to, ld_topic_kind kind, ld_bytes channel,
                         ld_bytes message)
{
    ld_out out = ld_connection_push(to->connection, channel.size + message.size);
    ld_out_push(out, kind == LD_PATTERN ? 4 : 3);
    ld_out_text(out, kind == LD_PATTERN ? "pmessage" : "message");
    if (kind == LD_PATTERN) {
        ld_out_bulk(out, ld_entry_key(&to->entry));
    }
    ld_out_bulk(out, channel);
    ld_out_bulk(out, message);
}

static size_t tell(const topic *about, ld_topic_kind kind, ld_bytes channel,
                   const ld_bytes *message)
{
    size_t count = 0;
    for (subscription *to = about ? LIST_FIRST(&about->subscriptions) : NULL; to;
         to = LIST_NEXT(to, link)) {
        if (message) {
            send_message(to, kind, channel, *message);
        }
        count++;
    }
    return count;
}

size_t ld_tell_subscribers(ld_server *server, ld_bytes channel, const ld_bytes *message)
{
    size_t count = tell((topic *)ld_table_find(&server->topics[LD_CHANNEL], channel), LD_CHANNEL,
                        channel, message);
    for (const ld_entry *entry = NULL;
         (entry = ld_table_next(&server->topics[LD_PATTERN], entry));) {
        if (ld_glob_matches(ld_entry_key(entry), channel)) {
            count += tell((const topic *)entry, LD_PATTERN, channel, message);
        }
    }
    return count;
}

size_t ld_published(ld_store *store, ld_bytes channel, ld_bytes message)
{
    return ld_tell_subscribers(LD_CONTAINER(store, ld_server, store), channel, &message);
}

void ld_subscribers_drop(ld_server *server)
{
    for (ld_connection *at = LIST_FIRST(&server->connections); at; at = LIST_NEXT(at, link)) {
        if (ld_subscription_count(at) > 0) {
            at->overflow = "it subscribes, and a snapshot has taken the place of messages";
            ld_connection_stir(at);
        }
    }
}
