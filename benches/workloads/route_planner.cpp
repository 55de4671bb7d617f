// Four threads plan routes on graphs of their own with the standard containers, and publish the best.
#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <queue>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

using Route = std::vector<std::string>;
using Roads = std::unordered_map<std::string, std::vector<std::pair<std::string, long>>>;

constexpr int towns = 300;
std::mutex best_lock;
std::map<std::string, std::shared_ptr<const Route>> best;

static std::string town(std::uint64_t number) { return "the market town of " + std::to_string(number % towns); }

static Roads survey(std::uint64_t &state) {
  Roads roads;
  for (int from = 0; from < towns; from++) {
    roads[town(from)].emplace_back(town(from + 1), 100);
    for (int more = 0; more < 2; more++) {
      state = state * 6364136223846793005u + 1442695040888963407u;
      roads[town(from)].emplace_back(town(state >> 40), 1 + (state >> 58));
    }
  }
  return roads;
}

static Route plan(const Roads &roads, const std::string &start, const std::string &goal) {
  using Visit = std::pair<long, std::pair<std::string, std::string>>;
  std::priority_queue<Visit, std::vector<Visit>, std::greater<>> open;
  std::map<std::string, std::string> came_from;
  for (open.push({0, {start, ""}}); !came_from.count(goal);) {
    auto [distance, step] = open.top();
    open.pop();
    if (!came_from.insert(step).second) continue;
    for (auto &[next, length] : roads.at(step.first)) open.push({distance + length, {next, step.first}});
  }
  Route route;
  for (std::string at = goal; !at.empty(); at = came_from[at]) route.push_back(at);
  std::reverse(route.begin(), route.end());
  return route;
}

int main(int argc, char **argv) {
  const int rounds = argc > 1 ? std::atoi(argv[1]) : 60;
  std::vector<std::thread> planners;
  for (std::uint64_t planner = 1; planner <= 4; planner++)
    planners.emplace_back([rounds, state = planner]() mutable {
      for (int round = 0; round < rounds; round++) {
        const std::string goal = town(1 + round % 16);
        auto route = std::make_shared<const Route>(plan(survey(state), town(0), goal));
        std::lock_guard<std::mutex> hold(best_lock);
        auto &known = best[goal];
        if (!known || route->size() < known->size()) known = route;
      }
    });
  for (auto &planner : planners) planner.join();
  return !std::all_of(best.begin(), best.end(), [](auto &it) { return it.second->back() == it.first; });
}
