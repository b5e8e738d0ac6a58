// One open segment of motors that cover `size` sites. Only moves that can happen are drawn, so a jam is cheap.
#include <stdint.h>
#include <stdlib.h>

enum { MOTOR, MOBILE, ROOM, KINDS };  // sites that hold a motor, one that can step, and room for one

static _Thread_local uint64_t state;

static double uniform(void) {
  uint64_t x = state += 0x9e3779b97f4a7c15;  // SplitMix64
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
  x = (x ^ x >> 27) * 0x94d049bb133111eb;
  return ((x ^ x >> 31) >> 11) * 0x1p-53;
}

typedef struct {
  int count, *sites, *place;  // `place` counts from 1, and is 0 for a site that is not in the set
} Set;

static void put(Set *set, int site, int in) {
  if (in && !set->place[site]) {
    set->sites[set->count++] = site;
    set->place[site] = set->count;
  } else if (!in && set->place[site]) {
    int last = set->sites[--set->count];
    set->sites[set->place[site] - 1] = last;
    set->place[last] = set->place[site];
    set->place[site] = 0;
  }
}

static int clear(const Set *motors, int from, int to, int sites) {
  for (int k = from < 0 ? 0 : from; k <= to && k < sites; k++)
    if (motors->place[k]) return 0;
  return 1;
}

static void change(Set *sets, int site, int full, int sites, int size) {
  put(&sets[MOTOR], site, full);
  for (int k = site < size ? 0 : site - size; k < site + size && k < sites; k++) {
    put(&sets[MOBILE], k, sets[MOTOR].place[k] && k + 1 < sites && clear(sets, k + 1, k + size, sites));
    put(&sets[ROOM], k, clear(sets, k - size + 1, k + size - 1, sites));
  }
}

// `rates` are alpha, beta, and a site's attachment, detachment and shedding. After a warm-up of a quarter as
// many `events`, `found` gets the current in, the current out, their mean along the segment, the density,
// and the mean current from the sites that lie between the two ends.
void run(const double *rates, int sites, int size, long events, uint64_t seed, double *found) {
  Set sets[KINDS];
  for (int k = 0; k < KINDS; k++) sets[k] = (Set){0, calloc(sites, sizeof(int)), calloc(sites, sizeof(int))};
  for (int k = 0; k < sites; k++) put(&sets[ROOM], k, 1);
  double time = 0, in = 0, out = 0, steps = 0, motors = 0, first = 0;
  state = seed;
  for (long event = -events / 4; event < events; event++) {
    if (!event) time = in = out = steps = motors = first = 0;
    double entry = rates[0] * !!sets[ROOM].place[0], exit = rates[1] * !!sets[MOTOR].place[sites - 1];
    double landing = rates[2] * sets[ROOM].count, leaving = rates[3] + rates[4];
    double total = sets[MOBILE].count + landing + entry + exit + leaving * sets[MOTOR].count;
    double u = uniform() * total, wait = 1 / total;
    time += wait, in += entry * wait, out += exit * wait;
    steps += sets[MOBILE].count * wait, motors += sets[MOTOR].count * wait;
    first += !!sets[MOBILE].place[0] * wait;
    if (u < sets[MOBILE].count) {
      int site = sets[MOBILE].sites[(int)u];
      change(sets, site, 0, sites, size);
      change(sets, site + 1, 1, sites, size);
    } else if ((u -= sets[MOBILE].count) < landing) {
      change(sets, sets[ROOM].sites[(int)(uniform() * sets[ROOM].count)], 1, sites, size);
    } else if ((u -= landing) < entry + exit) {
      change(sets, u < entry ? 0 : sites - 1, u < entry, sites, size);
    } else if (sets[MOTOR].count) {
      int site = sets[MOTOR].sites[(int)(uniform() * sets[MOTOR].count)];
      int blocked = site + 1 < sites && !sets[MOBILE].place[site];
      if (blocked || uniform() * leaving < rates[3]) change(sets, site, 0, sites, size);
    }
  }
  found[0] = in / time, found[1] = out / time;
  found[2] = (steps + (in + out) / 2) / sites / time, found[3] = motors / sites / time;
  found[4] = (steps - first) / (sites - 2) / time;
  for (int k = 0; k < KINDS; k++) free(sets[k].sites), free(sets[k].place);
}
