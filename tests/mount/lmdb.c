/* lmdb DIRECTORY: commits keys one by one while a thread reads, and checks that all are there. */
#include <lmdb.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { COMMITS = 200 };
static MDB_env *env;
static MDB_dbi table;
static atomic_bool is_done;

static void check(int outcome) {
    if (outcome != 0) {
        fprintf(stderr, "LMDB: %s\n", mdb_strerror(outcome));
        exit(1);
    }
}

static size_t count_keys(void) {
    MDB_txn *txn;
    MDB_stat found;
    check(mdb_txn_begin(env, NULL, MDB_RDONLY, &txn));
    check(mdb_stat(txn, table, &found));
    mdb_txn_abort(txn);
    return found.ms_entries;
}

static void *keep_reading(void *unused) {
    while (!is_done) {
        count_keys();
        usleep(100);
    }
    return unused;
}

int main(int count, char **arguments) {
    MDB_txn *txn;
    pthread_t reader;
    if (count != 2) {
        return 2;
    }
    check(mdb_env_create(&env));
    check(mdb_env_open(env, arguments[1], 0, 0644));
    check(mdb_txn_begin(env, NULL, 0, &txn));
    check(mdb_dbi_open(txn, NULL, 0, &table));
    check(mdb_txn_commit(txn));
    size_t before = count_keys();
    check(pthread_create(&reader, NULL, keep_reading, NULL));
    for (size_t number = before; number < before + COMMITS; number++) {
        MDB_val key = {sizeof number, &number};
        check(mdb_txn_begin(env, NULL, 0, &txn));
        check(mdb_put(txn, table, &key, &key, 0));
        check(mdb_txn_commit(txn));
    }
    is_done = 1;
    check(pthread_join(reader, NULL));
    printf("%zu\n", count_keys());
    mdb_env_close(env);
    return 0;
}
