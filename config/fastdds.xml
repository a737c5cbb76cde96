<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's shared memory holds 512 kB by default. A larger message, such as the paths of 60 objects, overflows it
     and arrives about 10 ms late. The nodes use this file unless Fast DDS is configured otherwise. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>castnet_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>4194304</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="castnet" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>castnet_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
