# Driving contexts. Several hold at once. docs/prediction.md explains the signals.
#
# A context holds when any entry under `any_of` does, and none of the contexts under `unless`.
# An entry holds when every signal in it is within its `min` and `max`.
contexts:
  motorway:
    any_of:
      - {top_speed_mps: {min: 21}}
      - {moving_vehicles: {min: 16}, alignment: {min: 0.98}}  # congested
  parking_lot:
    any_of:
      - {side_by_side: {min: 4}, top_speed_mps: {max: 8}}
    unless: [motorway]
  city:
    any_of:
      - {road_share: {min: 0.36}}
      - {pedestrians: {min: 3}}
      - {moving_vehicles: {min: 6}}
    unless: [motorway, parking_lot]
  suburban:
    any_of:
      - {}
    unless: [motorway, parking_lot, city]
  high_vehicle_density:
    any_of:
      - {moving_vehicles: {min: 7}}
      - {vehicles: {min: 18}}
  high_pedestrian_density:
    any_of:
      - {pedestrians: {min: 5}}
  low_density:
    any_of:
      - {vehicles: {max: 5}, pedestrians: {max: 2}}

# Labels of your own replace the rules for the recordings that they name.
# labels:
#   depot_2026_03_01: [parking_lot, low_density]
