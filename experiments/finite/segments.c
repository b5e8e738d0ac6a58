/* 64 open segments at once, one in each bit. They share their length and q, and the order of their tries. */

#include <stdint.h>

enum { LANES = 64, BITS = 32, STEPS = 1024 };
typedef uint64_t Word;

static Word draw(Word *state) { /* Steele, Lea and Flood's SplitMix64 */
    Word z = *state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

/* A counter has one word for each binary digit. */
static void count(Word *counter, Word lanes) {
    for (; lanes; counter++) {
        Word carry = *counter & lanes;
        *counter ^= lanes;
        lanes = carry;
    }
}

static Word above(const double *rates, double level) {
    Word lanes = 0;
    for (int k = 0; k < LANES; k++) lanes |= (Word)(rates[k] > level) << k;
    return lanes;
}

/* `rates` are shares of the rate of tries: a row for filling a site, and one for emptying it. `known` has
   the answers of `above` at even steps, which saves most comparisons. */
typedef struct { const double *rates; Word known[2][STEPS + 2]; } Reservoir;

static inline Word chosen(const Reservoir *r, int row, double level) {
    const Word *known = r->known[row] + (int)(level * STEPS);
    return known[0] == known[1] ? known[0] : above(r->rates + row * LANES, level);
}

static inline void meet(Word *site, const Reservoir *r, double level, Word *counters) {
    Word gained = chosen(r, 0, level) & ~*site, lost = chosen(r, 1, 1 - level) & *site;
    *site ^= gained | lost;
    if (counters) count(counters, gained), count(counters + BITS, lost);
}

/* The entrance, the exit and the solution each have two rows of `rates`, and a rate of `tries`. There is a
   counter for each site, and then for the gains and the losses of the entrance and of the exit. */
void run(Word *site, int sites, double q, const double *rates, const double *tries, int looks, double interval,
         Word seed, Word *counters) {
    Reservoir r[3];
    for (int k = 0; k < 6; k++) {
        r[k / 2].rates = rates + k / 2 * 2 * LANES;
        for (int n = 0; n < STEPS + 2; n++) r[k / 2].known[k % 2][n] = above(rates + k * LANES, 1.0 * n / STEPS);
    }
    double bonds = sites - 1, in = tries[0] / (1 + q), out = tries[1] / (1 + q), each = tries[2] / (1 + q);
    double total = bonds + in + out + sites * each, forward = 1 / (1 + q), owed = 0;
    for (int look = 0; look < looks; look++) {
        long events = owed += interval * total * (1 + q);
        for (owed -= events; events; events--) {
            double u = (int64_t)(draw(&seed) >> 11) * (total * 0x1p-53);
            if (u < bonds) {
                long bond = u;
                Word a = site[bond], b = site[bond + 1], back = -(Word)(u - bond >= forward);
                Word moved = (a ^ b) & (a ^ back);
                site[bond] = a ^ moved, site[bond + 1] = b ^ moved;
            } else if ((u -= bonds) < in) {
                meet(site, r, u / in, counters + sites * BITS);
            } else if ((u -= in) < out) {
                meet(site + sites - 1, r + 1, u / out, counters + (sites + 2) * BITS);
            } else if ((u = (u - out) / each) < sites) {
                meet(site + (long)u, r + 2, u - (long)u, 0);
            }
        }
        for (int i = 0; i < sites; i++) count(counters + i * BITS, site[i]);
    }
}
